"""Capability curves: an upper and a lower line in the P-Q plane, as in MATPOWER's makeApq."""

import math

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.matpower.table import CaseTable, note_on

_ROUNDING_MVAR = 1e-9


def pq_limits(gen: CaseTable, notes: list[str]) -> list[list[tuple[float, float, float]]]:
    """For each generator, the lines that cut into its box of P and Q limits."""
    rows: list[list[tuple[float, float, float]]] = [[] for _ in range(len(gen))]
    places = np.flatnonzero(_has_curve(gen, notes))
    gen = gen.where(places)
    for limit, side, outward in (("QMAX", "MAX", 1.0), ("QMIN", "MIN", -1.0)):
        slope = (gen[f"QC2{side}"] - gen[f"QC1{side}"]) / (gen["PC2"] - gen["PC1"])
        at_zero = gen[f"QC1{side}"] - slope * gen["PC1"]
        ends = np.array([gen.limit("PMIN"), gen.limit("PMAX")])
        curve = at_zero + np.where(slope == 0, 0, slope * ends)
        cuts = (outward * (gen.limit(limit) - curve) > _ROUNDING_MVAR).any(axis=0)
        for k, rise, mvar in zip(places[cuts], slope[cuts], at_zero[cuts], strict=True):
            unit = outward / math.hypot(rise, 1)
            rows[k].append((0.0 - float(rise) * unit, unit, 1e3 * float(mvar) * unit))
    return rows


def _has_curve(gen: CaseTable, notes: list[str]) -> Array:
    given = (gen["PC1"] != 0) | (gen["PC2"] != 0)
    own = gen.where(given)
    encloses = (own["QC1MAX"] > own["QC1MIN"]) | (own["QC2MAX"] > own["QC2MIN"])
    sound = encloses & (own["PC1"] != own["PC2"])
    odd = ~sound & (own.limit("QMIN") < own.limit("QMAX"))
    note_on(notes, "gen row", own.rows[odd], "the capability curve encloses no area, left out")
    return np.isin(gen.rows, own.rows[sound])
