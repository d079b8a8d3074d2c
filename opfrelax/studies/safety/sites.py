"""The currents that the ports draw, and how far their derivatives drift over a box of variables.

Ports across the same two nodes make one *site*, at which a load and its export partly cancel. Its
current changes by dI = a·dU + b·conj(dU) + c·dx. The variables x are the moves, and then the
loads' departures. An *input* of the circuit is a site's current or a source's voltage.
"""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, vstack, widen, zeros
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.jacobian import port_derivatives
from opfrelax.studies.safety.departures import Departures
from opfrelax.studies.safety.moves import Moves

_FEW_MOVES = 8
_ZERO = 1e-6  # per unit: the least voltage that a range reaches down to


class PortSites:
    def __init__(self, moves: Moves, departures: Departures) -> None:
        ports, circuit = moves.opf.ports, moves.opf.circuit
        self.moves, self.departures = moves, departures
        pairs = np.column_stack([ports.plus, ports.minus])
        _, first, self.of_port = np.unique(pairs, axis=0, return_index=True, return_inverse=True)
        sources, self.move_count = len(circuit.nodes.internal), moves.device.shape[1]
        self.width = width = self.move_count + 2 * len(departures.own)
        # So few moves are cheap to follow one by one, and the departures are then taken together.
        self.followed = np.arange(self.move_count if self.move_count <= _FEW_MOVES else 0)
        # The sources get rows too, which stay empty, so that every array is by input.
        self.across = vstack([ports.across[first], zeros(sources, circuit.size)])
        self.inputs = vstack([-ports.across[first], select(circuit.nodes.internal, circuit.size)]).T
        self._merge = select(self.of_port, len(first) + sources).T.tocsr()
        drawn, linear = -self._merge[:, ports.devices], 1.0 * ports.ranges.susceptance
        departing = self._merge[:, departures.own]
        self._power = hstack(
            [drawn @ diagonal(1 - linear) @ moves.device, departing, 1j * departing]
        )
        self._admittance = widen(drawn @ diagonal(linear) @ moves.device, width)
        self._source = widen(vstack([zeros(len(first), self.move_count), moves.source]), width)
        self._sizes = abs(self._power), abs(self._admittance), abs(self._source)

    def flow(self, x: Array, start: Array) -> Flow | None:
        moves, departures = np.split(x, [self.move_count])
        try:
            return solve_flow(self.departures.ports(departures), self.moves.setpoints(moves), start)
        except ConvergenceError:
            return None

    def voltage(self, flow: Flow) -> Array:
        voltage: Array = self.across @ flow.state
        return voltage

    def direct(self, flow: Flow) -> Sparse:
        """Inputs × variables: c."""
        u = self.voltage(flow)
        per_power = diagonal(1 / np.where(u == 0, np.inf, u.conj()))
        return per_power @ self._power.conj() + diagonal(u) @ self._admittance.conj() + self._source

    def most_direct(self, low: Array, high: Array) -> Sparse:
        """The most |c| while |U| is from `low` to `high`."""
        power, admittance, source = self._sizes
        return diagonal(1 / low.clip(_ZERO)) @ power + diagonal(high) @ admittance + source

    def direct_drift(self, size: Array, rho: Array) -> Sparse:
        """How far c can move, while U is within `rho` of a voltage of this `size`."""
        power, admittance, _ = self._sizes
        inverse = rho / size.clip(_ZERO) / (size - rho).clip(_ZERO)
        return diagonal(inverse) @ power + diagonal(rho) @ admittance

    def drift(self, flow: Flow, rho: Array, half: Array) -> tuple[Array, Array]:
        """If U moves by `rho` and the variables by `half`: how far a and b can move in all, and
        how far the current can be from its tangent.

        With S the power drawn at v = |U|², a = conj(S′) and b = conj(S′ − S/v)·(U/|U|)².
        """
        ports, size = flow.ports, abs(self.voltage(flow)).clip(_ZERO)
        low, of_laws = (size - rho).clip(_ZERO), 0 * size
        if (own := np.flatnonzero(ports.laws.varies)).size:
            site = self.of_port[own]
            of_laws = np.bincount(site, _law_drift(flow, own, size[site], rho[site]), len(size))
        fixed = ~np.concatenate([ports.laws.varies, ports.ranges.susceptance])
        constant, (power, admittance, _) = abs(self._merge @ (fixed * flow.port_power)), self._sizes
        drift = constant * (1 / low**2 - 1 / size**2) + power @ half / low**2 + admittance @ half
        remainder = constant * (rho / size) ** 2 / low + self.direct_drift(size, rho) @ half
        return drift + of_laws, remainder + of_laws * rho

    def departures_within(self, flow: Flow, rho: Array) -> tuple[Array, Array]:
        site = self.of_port[self.departures.own]
        return self.departures.within(abs(self.voltage(flow))[site], rho[site])


def _law_drift(flow: Flow, loads: Array, size: Array, rho: Array) -> Array:
    laws, (a, b) = flow.ports.laws[loads], (part[loads] for part in port_derivatives(flow))
    low, high = (size - rho).clip(_ZERO) ** 2, (size + rho) ** 2
    drift: Array = 2 * abs(b) * np.minimum(rho / size, 1)  # from the turn of U
    unturned = b.conj() * (flow.across[loads] / size) ** 2
    for factor, centre in ((laws.exponent, a.conj()), (laws.exponent - 1, unturned)):
        law = replace(laws, coefficient=laws.coefficient * factor, exponent=laws.exponent - 1)
        away = np.array(law.span(low, high)) - centre
        drift += np.hypot(abs(away.real).max(axis=0), abs(away.imag).max(axis=0))
    return drift
