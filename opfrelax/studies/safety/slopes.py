"""Discs that hold the derivative of every limit by every variable, all over a box."""

import numpy as np

from opfrelax._arrays import Array, hstack, vstack, widen
from opfrelax.circuit.tapping import Tapping
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import Jacobian
from opfrelax.studies.safety.formulas import LimitFormulas, Slopes
from opfrelax.studies.safety.gains import Gains, norms, responses
from opfrelax.studies.safety.sites import PortSites
from opfrelax.studies.safety.tap_sites import TapSites


class LimitSlopes(LimitFormulas):
    """The limits of the OPF, with its taps as they are."""

    def __init__(self, sites: PortSites) -> None:
        self.sites, opf = sites, sites.moves.opf
        super().__init__(opf, TapSites(Tapping.of(opf.circuit, [])))

    def at(self, flow: Flow) -> tuple[Array, Array]:
        """Each limit's value, and its derivative by each move."""
        moves, limits = np.arange(self.sites.move_count), np.arange(len(self.low))
        value, centre, *_ = self.over(flow, limits, moves, np.zeros(self.sites.width), None)
        turn = np.where(self.magnitude, np.exp(-1j * np.angle(value)), 1)
        return (value * turn).real, (centre * turn[:, None]).real

    def over(
        self, flow: Flow, limits: Array, free: Array, half: Array, gains: Gains | None
    ) -> Slopes:
        """Slopes of the sorted `limits`, while the variables are within `half` of the flow's.

        The derivatives are by those that are `free`. Where the moves are followed one by one, what
        the rest can do goes into the slack; otherwise the rest must be fixed.
        """
        ends, chosen, rows = np.searchsorted(limits, self.first_limit), [], []
        for k, formula in enumerate(self.formulas):
            own = limits[ends[k] : ends[k + 1]] - self.first_limit[k]
            used = np.unique(formula.weights[own].indices)
            chosen.append((own, used))
            rows += [self.first_row[2 * k] + used]
            rows += [self.first_row[2 * k + 1] + used[: formula.second.shape[0]]]
        linear = self._linear(flow, np.concatenate(rows), free, half, gains)
        places = np.split(np.arange(len(linear.value)), np.cumsum([len(r) for r in rows]))
        parts = []
        for k, (formula, (own, used)) in enumerate(zip(self.formulas, chosen, strict=True)):
            terms = formula.combine(
                linear.pick(places[2 * k]), linear.pick(places[2 * k + 1]), half[free]
            )
            part = terms.mapped(formula.weights[own][:, used])
            if formula.direct is not None:
                value = self.families[k].measure(flow, flow.state)[own] + 0j
                direct = widen(formula.direct[own] @ self.sites.moves.device, self.sites.width)
                part = part._replace(value=value, centre=part.centre + direct[:, free].toarray())
            parts.append(part)
        return Slopes(*map(np.concatenate, zip(*parts, strict=True)))

    def _linear(
        self, flow: Flow, rows: Array, free: Array, half: Array, gains: Gains | None
    ) -> Slopes:
        """Slopes of the rows. Each strays by its gain times Δc + Δa·dU/dx + Δb·conj(dU/dx)."""
        sites, own = self.sites, self.rows[rows]
        if (jacobian := Jacobian.at(flow, None)) is None:
            raise ConvergenceError("the power flow is at its point of collapse")
        value, direct = own @ flow.state, sites.direct(flow)[:, free]
        if gains is None:
            centre = responses(jacobian, own, sites.inputs @ direct)
            return Slopes(value, centre, np.zeros(centre.shape), np.zeros(len(rows)))
        if len(sites.followed):
            both = responses(jacobian, vstack([own, sites.across]), sites.inputs @ direct)
            centre, of_sites = np.split(both, [len(rows)])
            errors = (gains.of_rows @ _missed_inputs(gains, flow, abs(of_sites), free, half))[rows]
            return Slopes(value, centre, errors[:, :-1], errors[:, -1])
        # With many variables, the products are cheapest from the rows' end.
        both = responses(jacobian, own, hstack([sites.inputs, 1j * sites.inputs]))
        real, imaginary = np.split(both, 2, axis=1)
        centre, gain = real @ direct.real + imaginary @ direct.imag, norms(real, imaginary)
        size, rho = abs(sites.voltage(flow)), gains.reach(flow, half)
        drift, remainder = sites.drift(flow, rho, half)
        onward = gains.amplified(((gain * drift) @ gains.of_sites).T, transposed=True).T
        radius = gain @ sites.direct_drift(size, rho)[:, free]
        radius += onward @ sites.most_direct(size - rho, size + rho)[:, free]
        return Slopes(value, centre, radius, gain @ remainder)


def _missed_inputs(gains: Gains, flow: Flow, slopes: Array, free: Array, half: Array) -> Array:
    """Bounds on the inputs that the tangent misses: in each slope, and then in the values.

    `slopes` are those of the sites' voltages at the flow, in size.
    """
    sites, rest = gains.sites, half.copy()
    size, rho, rest[free] = abs(sites.voltage(flow)), gains.reach(flow, half), 0
    others = sites.most_direct(size, size) @ rest
    missed = gains.amplified(sites.drift(flow, rho, half)[1] + others)
    rho = np.minimum(rho, slopes @ half[free] + gains.of_sites @ missed)
    drift, remainder = sites.drift(flow, rho, half)
    of_slopes = sites.direct_drift(size, rho)[:, free] + drift[:, None] * slopes
    return gains.amplified(np.column_stack([of_slopes, remainder + others]))
