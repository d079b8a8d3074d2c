"""Reads a conic solver's answer: blocks, ranks, a recovered point and a bound."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.bounds.dual import dual_bound
from opfrelax.errors import ConvergenceError
from opfrelax.lifting.base import lossless
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.objectives import supply_weights
from opfrelax.relaxations import rank
from opfrelax.relaxations.maps import BranchMatrices

_FINE = 1e-5  # the error that a conic solver may leave in a total or a voltage, as a share
_ROUGH = 1e-3  # in one flow, which the objective fixes only to about the root of that
_ROUNDING = 1e-9  # of the load: a loss smaller than this is none
_IDLE = 1e-7  # of the largest multiplier


@dataclass(frozen=True)
class Solution:
    """Without `atoms` the solver gave no point, and `multipliers` may certify infeasibility."""

    relaxed: RelaxedOpf
    status: str
    multipliers: Array | None
    x: Array | None = None
    atoms: Array | None = None
    value: float | None = None
    power: Array | None = None  # into each conductor

    @cached_property
    def matrix(self) -> Sparse:
        assert self.x is not None
        return self.relaxed.lifting.blocks.matrix(self.x)

    @cached_property
    def _z(self) -> Array:
        with np.errstate(all="ignore"):
            return np.nan_to_num(self.relaxed.lifting.recover(self.matrix), posinf=0, neginf=0)

    @cached_property
    def recovered(self) -> Flow:
        """The recovered point. It obeys the physics only if the relaxation is exact."""
        assert self.atoms is not None
        opf = self.relaxed.enclosure.opf
        c, y = opf.circuit, self.relaxed.lifting.basis @ self._z
        state = np.concatenate(
            [y[c.local_size :][: c.nodes.count], y[len(c.conductor_node) : c.local_size]]
        )
        if not (abs(state[: c.nodes.count][c.nodes.phase]) > 0.01).all():
            state = np.concatenate([c.open_circuit, np.zeros(len(c.series_element))])
        return Flow(opf.ports, opf.setpoints(self.atoms), state)

    @cached_property
    def element_ratios(self) -> Array:
        return rank.element_ratios(
            self.relaxed.lifting, self.relaxed.enclosure.opf.ports, self.matrix
        )

    @cached_property
    def rank_ratio(self) -> float:
        return rank.worst(self.relaxed.enclosure.opf.ports, self.element_ratios)

    def inexact_elements(self) -> list[int]:
        """Return the elements with resistance whose blocks are not of rank one, worst first."""
        ratios = np.where(lossless(self.relaxed.enclosure.opf.ports), 0, self.element_ratios)
        return [k for k in np.argsort(-ratios).tolist() if ratios[k] > rank.RANK_ONE]

    @property
    def load_rank_ratio(self) -> float | None:
        return rank.port_ratio(self.relaxed.lifting, self.relaxed.enclosure, self.matrix)

    @cached_property
    def exact(self) -> bool:
        """Whether the solution meets the true equations, the loads' laws included.

        Ranks cannot say: they miss those laws and the loops. So it is compared with the nearest
        power flow at its set-points, in shares of the load, which no base changes.
        """
        assert self.atoms is not None
        opf, point = self.relaxed.enclosure.opf, self.recovered
        try:
            flow = solve_flow(opf.ports, point.setpoints, point.state)
        except ConvergenceError:
            return False
        size = max(opf.ports.total_size, abs(flow.conductor_power).max())
        error = (self.power - flow.conductor_power) / size
        squares = opf.formulated.across_squared.at(self.atoms) - abs(flow.across) ** 2
        loss = abs(flow.element_loss.sum()) / size if opf.objective == "loss" else 1.0
        # A voltage that no load's law and no limit hangs on is fixed only as well as a flow is.
        is_loose = not self.relaxed.enclosure.needs_hulls and (opf.excess(flow) <= _FINE).all()
        return bool(
            abs(error).max() <= _ROUGH
            and abs(squares).max(initial=0) <= (_ROUGH if is_loose else _FINE)
            and abs(supply_weights(opf.circuit) @ error.real) <= _FINE * opf.circuit.kva
            and abs(error.real.sum()) <= _FINE * loss + _ROUNDING
        )

    @property
    def prices_the_opf(self) -> bool:
        """Whether the multipliers are those of the point: it is exact, and no cut shares them."""
        if self.multipliers is None or not self.exact:
            return False
        weight = abs(self.multipliers * self.relaxed.program.scale)
        return bool(weight[self.relaxed.cut_rows].max(initial=0) <= _IDLE * weight.max())

    def branch_matrices(self, element: int) -> BranchMatrices:
        c, basis = self.relaxed.enclosure.opf.circuit, self.relaxed.lifting.basis
        conductors = c.conductor_element == element
        series = np.flatnonzero(c.series_element == element)
        start, end = (
            basis[np.flatnonzero(conductors & ((c.conductor_end > 0) == to))]
            for to in (False, True)
        )
        current = basis[len(conductors) + series]
        pairs = (start, start), (end, end), (start, end), (start, current), (current, current)
        outer = [(a @ self.matrix @ b.conj().T).toarray() for a, b in pairs]
        return BranchMatrices._make([*outer, c.z[series][:, series].toarray()])

    def bound(self) -> float:
        if self.multipliers is None or self.x is None:
            return -math.inf
        return dual_bound(self.relaxed, self.multipliers, self.recovered.voltage)

    def proves_infeasible(self) -> bool:
        """Whether the multipliers stand up as a certificate, whatever the solver called them."""
        if self.multipliers is None or not self.multipliers.any():
            return False
        y = self.multipliers / abs(self.multipliers * self.relaxed.program.scale).max()
        return (
            dual_bound(self.relaxed, y, self.relaxed.enclosure.opf.circuit.open_circuit, 0) > 1e-7
        )
