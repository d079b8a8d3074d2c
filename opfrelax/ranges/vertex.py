"""A tree's flows in the coordinates of a vertex: the slacks s of the limits that bind there.

Linearised at a power flow, the OPF is a linear program. At its optimum as many limits bind as there
are set-points, so their slacks serve as coordinates, and s ≥ 0 at every feasible point. With e the
linear model's remainder, less its value at that flow, each quantity is exactly

    q = A·[1, s] + G·e.

A row like those of A is called a *form* here: a constant, and then a slope for each slack.
"""

from collections.abc import Iterator

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.limit_rows import LimitRows
from opfrelax.ranges.linear_model import LinearModel
from opfrelax.ranges.tree_program import TreeProgram

_INVERTED = 1e-12  # the error allowed in the basis times its inverse: well within that of a range
_BATCH = 256  # rows of G at a time
_MOST_KEPT = 1e8  # entries of G; the rest are found again at each use
_SINGLE = 2.0**-23  # the rounding of each term of a sum in single precision


def _in_time() -> None:
    if _deadline.expired():
        raise np.linalg.LinAlgError("time ran out")


class Vertex:
    """Its quantities are the two parts of each ratio's deviation times |V|², then the loads' |U|².

    Raises `numpy.linalg.LinAlgError` or `RuntimeError` without a sound vertex, or time for one.
    """

    def __init__(self, program: TreeProgram, flow: Flow, box: Array) -> None:
        if not np.isfinite(box).all():
            raise np.linalg.LinAlgError("a scalar has no range")
        self.anchor = FlowRanges.at(program.equations, flow)
        self.model = model = LinearModel(program, self.anchor)
        limits = LimitRows(model, box, np.zeros(0, dtype=int))
        cost = limits.objective(program.x_at(flow))
        if limits.minimise(cost.slope) is None:
            raise np.linalg.LinAlgError("the linear program has no optimum")
        _in_time()
        x = self._find_edges(limits)
        _in_time()
        self.objective = cost.slope @ x
        self.objective[0] += cost.least
        own = model.on_remainder(model.rows.picked(np.array([-1])))[0]
        self.objective_on_e = self._in_discs(own + cost.slope @ self._x_on_rows @ self._rows_on_e)
        self._counted = np.delete(np.arange(len(own)), model.complex_entries[1])
        self._find_quantities(x)
        self._kept: list[Array] = []

    def _find_edges(self, limits: LimitRows) -> Array:
        """The set-points as forms. basis.matrix·x + `_rows_on_e`·e = basis.side + s."""
        basis, box = limits.polytope.basis(), limits.polytope.box
        inverse, count = np.linalg.inv(basis.matrix), len(basis.rows)
        error = abs(basis.matrix @ inverse - np.eye(len(inverse))).max()
        if not (error < _INVERTED and np.isfinite(basis.side).all()):
            raise np.linalg.LinAlgError("the basis is nearly singular")
        if not (basis.width > 0).any():
            raise np.linalg.LinAlgError("there is nothing to set")
        self._rows = limits.functions_of(basis.rows)
        self._rows_on_e = self.model.on_remainder(self._rows)
        self._x_on_rows = -inverse[:, :count]
        self._free, self._widths = basis.width > 0, basis.width
        self._in_box = np.maximum(*(basis.matrix * edge for edge in box)).sum(axis=1) - basis.side
        return np.column_stack([inverse @ basis.side, inverse[:, self._free]])

    def _find_quantities(self, x: Array) -> None:
        model, equations = self.model, self.model.program.equations
        self.ratios = np.setdiff1d(np.arange(equations.size), equations.pivot)
        self.loads = equations.port_entry[equations.ports.loads]
        rows = [self.ratios, equations.size + self.ratios, 2 * equations.size + self.loads]
        self._quantities = model.quantities.picked(np.concatenate(rows))
        slope, offset, _ = model.roughly_affine(self._quantities)
        _in_time()
        self._on_rows, self.forms = slope @ self._x_on_rows, slope @ x
        self.forms[:, 0] += offset - np.append(np.zeros(2 * len(self.ratios)), self.load_voltage)

    @property
    def load_voltage(self) -> Array:
        """|U|² across each load, at the flow."""
        squared: Array = self.anchor.low[2, self.loads]
        return squared

    def most_slack(self, centre: Array, half: Array) -> Array:
        """A bound on each of s, for e in that box."""
        most, on_e = self._in_box.copy(), self._rows_on_e
        most[: len(on_e)] += on_e @ centre + abs(on_e) @ half
        least: Array = np.minimum(most, self._widths)[self._free].clip(0)
        return least

    def moved(self, e: Array) -> Array:
        """G·e."""
        own = self.model.moved_by_remainder(self._quantities, e)
        total: Array = own + self._on_rows @ (self._rows_on_e @ e)
        return total

    def swings(self, half: Array) -> Iterator[Array]:
        """|G|·half, some rows at a time, rounded up. Each complex entry of e is in a disc."""
        used = half.any(axis=0)  # in the first round, only the constants
        single = half[self._counted][:, used].astype(np.float32)
        for count, start in enumerate(range(0, len(self.forms), _BATCH)):
            sizes = self._kept[count] if count < len(self._kept) else self._sizes(start)
            if count == len(self._kept) and start * len(half) < _MOST_KEPT:
                self._kept.append(sizes)
            swing = np.zeros((len(sizes), half.shape[1]))
            swing[:, used] = (sizes @ single) * (1 + (len(half) + 2) * _SINGLE)
            yield swing

    def _sizes(self, start: int) -> Array:
        """The open feeder's response and that of the set-points, which hold the limits, cancel."""
        rows = np.arange(start, min(start + _BATCH, len(self.forms)))
        both = self._quantities.picked(rows).plus(self._rows.combined(self._on_rows[rows]))
        slopes = self._in_discs(self.model.on_remainder(both).T)
        sizes: Array = abs(slopes.astype(np.float32)[self._counted]).T
        return sizes

    def _in_discs(self, slopes: Array) -> Array:
        """Put the length of the two slopes on a complex entry in the place of the first, and 0.

        The bound on such an entry is on its modulus, so that is all that it can move a quantity.
        """
        real, imaginary = self.model.complex_entries
        slopes[real], slopes[imaginary] = np.sqrt(slopes[real] ** 2 + slopes[imaginary] ** 2), 0
        return slopes
