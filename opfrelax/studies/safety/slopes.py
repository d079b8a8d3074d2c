"""The derivative of every limit by every move: at one flow, and in discs all over a box."""

from contextlib import suppress
from typing import Any, NamedTuple, Self

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from opfrelax._arrays import Array, Sparse, diagonal
from opfrelax.circuit.tapping import Tapping
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.studies.safety.formulas import LimitFormulas, Slopes
from opfrelax.studies.safety.gains import norms, responses
from opfrelax.studies.safety.linearised import ROUNDING, Errors, Excursion, Linearised, Solved
from opfrelax.studies.safety.moves import Moves
from opfrelax.studies.safety.tangent import drawn_by, tangent_at, tangent_errors
from opfrelax.studies.safety.tap_sites import TapSites

_ZERO = 1e-6  # per unit: the least voltage that a range reaches down to
_MOST_FOLLOWED = 200_000  # ports × moves: past this, the tangent's reach is bounded by the gains


class Enclosed(NamedTuple):
    """The flows over a box are within `errors` of a tangent, which goes as far as `region`."""

    linearised: Linearised
    setpoints: Sparse  # by the moves that are free
    half: Array
    region: Excursion
    errors: Errors

    @property
    def span(self) -> tuple[Array, Array]:
        """The least and the most of each port's |U|."""
        return self.region.low - self.errors.margin, self.region.high + self.errors.margin


class Feedback(NamedTuple):
    """The factors of 1 − E·|L| over one box. They serve any box within it."""

    box: Enclosed
    factors: Any

    @classmethod
    def over(cls, box: Enclosed) -> Self:
        drift, gains = box.linearised.merge @ box.errors.drift, box.linearised.of_sites
        return cls(box, lu_factor(np.eye(len(drift)) - drift[:, None] * gains))

    def covers(self, flow: Flow) -> bool:
        """Whether it is the solution that the box holds, and not one of another branch."""
        region, margin = self.box.region, self.box.errors.margin + ROUNDING
        return bool((abs(flow.across - region.start.flow.across) <= region.reach + margin).all())

    def by_inputs(self, weights: Array) -> Array:
        """For rows of weights on the sites' voltages: the most that they gain from each input."""
        direct = (weights @ self.box.linearised.of_sites).T
        return np.asarray(abs(lu_solve(self.factors, direct, trans=1, check_finite=False)).T)


class LimitSlopes(LimitFormulas):
    """The limits of the OPF, with its taps as they are. The moves leave the sources alone."""

    def __init__(self, moves: Moves) -> None:
        self.moves, self._taps = moves, TapSites(Tapping.of(moves.opf.circuit, []))
        super().__init__(moves.opf, self._taps)

    def at(self, flow: Flow) -> tuple[Array, Array]:
        """Each limit's value, and its derivative by each move."""
        if (jacobian := Jacobian.at(flow, None)) is None:
            raise ConvergenceError("the power flow is at its point of collapse")
        device, rows = self.moves.device, self.rows @ flow.state
        inputs = -flow.ports.drawn_from @ drawn_by(flow, device)
        linear = Slopes.along(rows, responses(jacobian, self.rows, inputs))
        found = self.slopes(linear, np.zeros(device.shape[1]), device)
        return self.values(rows, lambda: flow), found.turned(self.magnitude).centre.real

    def _solved(self, flow: Flow) -> Solved:
        return Solved(flow, np.zeros(0), self.rows @ flow.state, np.zeros(0))

    def linearised(self, flow: Flow) -> Linearised | None:
        with suppress(RuntimeError):
            return Linearised(self._taps, self.rows, Excursion.at(self._solved(flow)), exact=True)
        return None

    def enclosed(self, linearised: Linearised, flow: Flow, half: Array) -> Enclosed | None:
        """The flows while the moves are within `half` of that flow's; None if that is too far."""
        at, setpoints, half = self._solved(flow), self.moves.device[:, half > 0], half[half > 0]
        region, none = None, np.zeros(0)
        if 0 < flow.ports.count * len(half) <= _MOST_FOLLOWED:
            with suppress(RuntimeError):
                region = tangent_at(linearised, at, setpoints, half).region
        elif (reach := linearised.reach(at, abs(drawn_by(flow, setpoints)) @ half)) is not None:
            low, high = abs(flow.across) - reach, abs(flow.across) + reach
            region = Excursion(at, reach, reach, low, high, abs(setpoints) @ half, none, none)
        if region is None or (errors := tangent_errors(linearised, region, none)) is None:
            return None
        return Enclosed(linearised, setpoints, half, region, errors)

    def over(self, box: Enclosed, feedback: Feedback, limits: Array) -> Slopes:
        """Slopes of the sorted `limits` by the free moves. Raises RuntimeError at a collapse.

        A row's slope strays by its gains at the centre, times Δc + Δa·dU/dx + Δb·conj(dU/dx). With
        many moves and few rows, those products are cheapest from the rows' end.
        """
        (formulas, rows), at, errors = self.picked(limits), box.region.start, box.errors
        linearised, merge = box.linearised, box.linearised.merge
        real, imaginary = linearised.responses_of(formulas.rows, linearised.factorised(at))
        direct, gain = drawn_by(at.flow, box.setpoints), norms(real, imaginary)
        # The currents go with U or with 1/conj(U), so their slopes at fixed voltages stray by this.
        shift = (box.region.reach + errors.margin) / box.span[0].clip(_ZERO)
        onward = feedback.by_inputs(gain * (merge @ errors.strayed))
        radius = gain @ (merge @ diagonal(shift) @ abs(direct))
        radius += onward @ (merge @ diagonal(1 + shift) @ abs(direct))
        slack = gain @ (merge @ (errors.missed[:, 0] + errors.strayed * errors.margin))
        centre = real @ (merge @ direct).real + imaginary @ (merge @ direct).imag
        linear = Slopes(at.rows[rows], centre, radius, slack)
        found = formulas.slopes(linear, box.half, box.setpoints)
        measured = self.values(at.rows, lambda: at.flow)[limits]
        return found._replace(value=np.where(formulas.magnitude, found.value, measured))
