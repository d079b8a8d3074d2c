"""A load whose law changes with its voltage, as one smooth law and a *departure* from that.

A derivative cannot be bounded across a step, and is bounded poorly across a kink. So the load keeps
the law of one zone at every voltage, and what it really draws beyond that is two more variables of
the box: a real power and a reactive one. The proof then holds on either side of any step.

Departures are bounded over the voltages that the limits allow, and a little more. That is enough:
the proof shows that no such departure takes a voltage out of its limits, so none ever leaves them.
"""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.ports import Ports
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure

_MARGIN = 0.02  # of a voltage limit: a step just past it counts, as a simulator may overshoot


class Departures:
    """How the load ports `own` depart from their laws in `flow`. Real parts come first."""

    def __init__(self, opf: Opf, own: Array, flow: Flow) -> None:
        self.own, self._ports, laws = own, opf.ports, opf.ports.laws
        zone = (abs(flow.across[own, None]) ** 2 > laws.edges[own, 1:-1]).sum(axis=1)
        edges, coefficient, exponent = map(np.copy, (laws.edges, laws.coefficient, laws.exponent))
        edges[own, 1:] = np.inf
        coefficient[own], exponent[own] = (t[own, zone, None] for t in (coefficient, exponent))
        self._smooth = LoadLaws(laws.nominal, edges, coefficient, exponent)
        elsewhere = (np.arange(exponent.shape[1]) != zone[:, None])[:, :, None]
        self._rest = replace(
            laws[own],
            coefficient=np.dstack([laws.coefficient[own], -coefficient[own]]) * elsewhere,
            exponent=np.dstack([laws.exponent[own], exponent[own]]),
        )
        allowed = Enclosure.of(opf)
        self._low = np.where(allowed.assumed, 1e-6, allowed.low * (1 - _MARGIN))[own]
        self._high = np.where(allowed.assumed, np.inf, allowed.high * (1 + _MARGIN))[own]

    def ports(self, departures: Array) -> Ports:
        """The ports with the smooth laws, and these departures at every voltage."""
        if not len(self.own):
            return self._ports
        real, reactive = np.split(departures, 2)
        extra = np.zeros(len(self._smooth), dtype=complex)
        extra[self.own] = real + 1j * reactive
        return self._ports.varied(self._smooth.plus_constant(extra[:, None]), self._ports.ranges)

    def within(self, size: Array, rho: Array | float) -> tuple[Array, Array]:
        """The least and the most departures, while each load's |U| is within `rho` of `size`."""
        if not len(self.own):
            return np.zeros(0), np.zeros(0)
        low, high = (np.clip(size + way * rho, self._low, self._high) ** 2 for way in (-1, 1))
        least, most = self._rest.span(low, high)
        return np.append(least.real, least.imag), np.append(most.real, most.imag)
