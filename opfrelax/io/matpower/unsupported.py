"""Refuses the parts of a case that would change the answer and that a network cannot hold."""

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.matpower.table import Table
from opfrelax.io.matpower.values import Struct, Value, is_empty

_EXTENSIONS = {
    "A l u user_constraints": "user constraints",
    "N Cw H fparm": "user costs",
    "z0 zl zu": "user variables",
    "userfcn": "callbacks",
    "reserves": "reserve requirements",
    "if": "interface flow limits",
    "softlims": "soft limits",
    "bus3p buslink gen3p line3p load3p shunt3p xfmr3p": "three-phase tables",
    "busdc convdc branchdc dcbus dcconv dcbranch": "DC grids",
    "storage": "storage units",
    "switch": "switch tables",
}
_MEANING = {field: what for fields, what in _EXTENSIONS.items() for field in fields.split()}
_DCLINE_STATUS = 2
_ROUNDING_MVAR = 1e-9


def refuse_extensions(fields: Struct) -> None:
    for field, value in fields.items():
        if is_empty(value):
            continue
        if field in _MEANING:
            raise InputError(
                f"field {field!r}: {_MEANING[field]} are not modelled; remove it to do without them"
            )
        if field == "dcline":
            _refuse_live_dc_lines(value)


def _refuse_live_dc_lines(table: Value) -> None:
    if not isinstance(table, np.ndarray) or table.shape[1] <= _DCLINE_STATUS:
        raise InputError("dcline must be a table with a status column")
    live = np.flatnonzero(table[:, _DCLINE_STATUS])
    if live.size:
        raise InputError(
            f"dcline row {live[0] + 1} is in service, and DC lines are not modelled; "
            "add 'mpc.dcline(:, 3) = 0;' to do without them"
        )


def refuse_capability_curves(gen: Table) -> None:
    """A curve is two lines in the P-Q plane. It is harmless if the box of limits lies between."""
    gen = gen.where(gen["PC1"] != gen["PC2"])
    cuts = np.zeros(len(gen), bool)
    for limit, side, outward in (("QMAX", "MAX", 1), ("QMIN", "MIN", -1)):
        first, second = gen[f"QC1{side}"], gen[f"QC2{side}"]
        slope = (second - first) / (gen["PC2"] - gen["PC1"])
        for power in (gen.limit("PMIN"), gen.limit("PMAX")):
            curve = first + np.where(slope == 0, 0, slope * (power - gen["PC1"]))
            cuts |= outward * (gen.limit(limit) - curve) > _ROUNDING_MVAR
    if cuts.any():
        raise InputError(
            f"gen row {gen.rows[cuts][0]}: its capability curve cuts into its P and Q limits, and "
            "such curves are not modelled; add 'mpc.gen(:, 11:16) = 0;' to do without them"
        )
