"""Proves that no set-points meet the limits at one output, by cutting their box down to nothing.

A smaller box gives smaller discs around the voltages, those give sharper cuts, and those a smaller
box. The linear program only suggests how to combine cuts: any combination of them is valid.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.optimize import linprog

from opfrelax._arrays import Array
from opfrelax.problem.controls import p_range
from opfrelax.ranges.cuts import Cuts, Responses, cuts, propagated
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.sectors import located
from opfrelax.ranges.tightening import tighten
from opfrelax.studies.hosting.plant import Plant

_MOST_PORTS = 600  # for the cuts, which are dense
_MOST_BOXES = 40
_WIDE = 0.3  # of a voltage: a disc this wide is of no use for cuts
_PROGRESS = 0.85  # a box that keeps more of its extent than this is halved


class Exclusion:
    def __init__(self, plant: Plant) -> None:
        self.plant, opf = plant, plant.opf
        fixed = (opf.voltages.low == opf.voltages.high)[opf.circuit.nodes.internal].all()
        self._cuttable = fixed and opf.ports.count <= _MOST_PORTS

    @cached_property
    def _responses(self) -> Responses:
        return Responses(self.plant.opf)

    def enclosure(self, kw: float) -> Enclosure:
        enclosure = tighten(Enclosure.of(self.plant.between(kw, kw)))
        if enclosure.discs is None or enclosure.empty or _narrow(enclosure):
            return enclosure
        own = enclosure.opf.ports.devices.start + np.flatnonzero(self.plant.own)
        enclosure = located(enclosure, own)
        return enclosure if enclosure.empty else tighten(enclosure)

    def rules_out(self, kw: float) -> bool | None:
        """None if the attempt could not even begin, as it will not for a larger output."""
        if (whole := self.enclosure(kw)).empty:
            return True
        if not _narrow(whole):
            return None
        if not self._cuttable:
            return False
        r = whole.opf.ports.ranges
        q = np.where(np.isfinite(r.q_per_p), 0, [r.q_min, r.q_max])
        boxes = [(np.hstack([p_range(r), q]), whole)]
        for _ in range(_MOST_BOXES):
            box, outer = boxes.pop()
            enclosure = _within(outer, box)
            left = [] if enclosure.empty else _remains(box, cuts(enclosure, box, self._responses))
            if left is None:
                return False
            if not (boxes := boxes + [(part, enclosure) for part in left]):
                return True
        return False


def _narrow(enclosure: Enclosure) -> bool:
    discs = enclosure.discs
    return discs is not None and bool((discs.radius < _WIDE * abs(discs.centre)).all())


def _within(enclosure: Enclosure, box: Array) -> Enclosure:
    opf, (p, q) = enclosure.opf, np.split(box, 2, axis=1)
    ratio = opf.ports.ranges.q_per_p
    q = np.where(np.isfinite(ratio), np.sort(p * ratio, axis=0), q)
    ranges = replace(opf.ports.ranges, p_min=p[0], p_max=p[1], q_min=q[0], q_max=q[1])
    narrowed = tighten(enclosure.for_opf(replace(opf, ports=replace(opf.ports, ranges=ranges))))
    return narrowed if narrowed.empty or _narrow(narrowed) else enclosure


def _remains(box: Array, found: Cuts) -> list[Array] | None:
    """What the cuts leave of the box, as none, one or two boxes. None if halving cannot help."""
    biting = np.maximum(*(found.matrix * edge for edge in box)).sum(axis=1) > found.limit
    matrix, limit = found.matrix[biting], found.limit[biting]
    if not len(limit):
        return None
    weights = _weights(box, matrix, limit)
    inner = propagated(
        box, np.vstack([matrix, weights @ matrix]), np.append(limit, weights @ limit)
    )
    if inner is None:
        return []
    influence = abs(found.matrix).T @ biting
    before, extent = ((edges[1] - edges[0]) * influence for edges in (box, inner))
    if extent.sum() < _PROGRESS * before.sum():
        return [inner]
    if not extent.any():
        return None
    halves, k = [inner.copy(), inner.copy()], extent.argmax()
    halves[0][1, k] = halves[1][0, k] = inner[:, k].mean()
    return halves


def _weights(box: Array, matrix: Array, limit: Array) -> Array:
    """The multipliers of the least violation."""
    cost, bounds = np.append(0 * box[0], 1), [*box.T, (None, None)]
    answer = linprog(cost, np.column_stack([matrix, -np.ones(len(limit))]), limit, bounds=bounds)
    return np.maximum(-answer.ineqlin.marginals, 0) if answer.success else np.zeros(len(limit))
