"""A load whose law changes with its voltage, as one smooth law and a *departure* from that.

A derivative cannot be bounded across a step, and is bounded poorly across a kink. So the load keeps
the law of one zone at every voltage, and what it really draws beyond that is two more variables of
the box: a real power and a reactive one. The proof then holds on either side of any step.

Departures are bounded over the voltages that the limits allow, and a little more. That is enough:
the proof shows that no such departure takes a voltage out of its limits, so none ever leaves them.
"""

from dataclasses import fields, replace

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, diagonal, hstack, widen
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.ports import Ports, Ranges
from opfrelax.powerflow.flow import Flow
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.studies.safety.moves import Moves

_MARGIN = 0.02  # of a voltage limit: a step just past it counts, as a simulator may overshoot


class Departures:
    """How the load ports `own` depart from their laws in `flow`.

    `moves` has the smooth laws, and the departures as further moves, with the real parts first.
    """

    def __init__(self, moves: Moves, own: Array, flow: Flow) -> None:
        self.own, laws = own, moves.opf.ports.laws
        zone = (abs(flow.across[own, None]) ** 2 > laws.edges[own, 1:-1]).sum(axis=1)
        edges, coefficient, exponent = map(np.copy, (laws.edges, laws.coefficient, laws.exponent))
        edges[own, 1:] = np.inf
        coefficient[own], exponent[own] = (t[own, zone, None] for t in (coefficient, exponent))
        smooth = LoadLaws(laws.nominal, edges, coefficient, exponent)
        self.moves = _with_ports_beside(moves, smooth, own) if len(own) else moves
        elsewhere = (np.arange(exponent.shape[1]) != zone[:, None])[:, :, None]
        self._rest = replace(
            laws[own],
            coefficient=np.dstack([laws.coefficient[own], -coefficient[own]]) * elsewhere,
            exponent=np.dstack([laws.exponent[own], exponent[own]]),
        )
        allowed = Enclosure.of(moves.opf)
        self._low = np.where(allowed.assumed, 1e-6, allowed.low * (1 - _MARGIN))[own]
        self._high = np.where(allowed.assumed, np.inf, allowed.high * (1 + _MARGIN))[own]

    def within(self, low: Array, high: Array) -> Array:
        """The least and the most departures, while each port's |U| is from `low` to `high`."""
        if not len(self.own):
            return np.zeros((2, 0))
        ends = np.clip([low[self.own], high[self.own]], self._low, self._high) ** 2
        span = np.array(self._rest.span(*ends))
        return np.hstack([span.real, span.imag])


def _with_ports_beside(moves: Moves, laws: LoadLaws, own: Array) -> Moves:
    """With those laws, and two more moves that draw power at a new port beside each of `own`."""
    old, more = moves.opf.ports, (0, len(own))
    found = replace(old.as_found, device=np.pad(old.as_found.device, more))
    origin = replace(moves.origin, device=np.pad(moves.origin.device, more))
    ranges = Ranges(*(np.pad(getattr(old.ranges, each.name), more) for each in fields(Ranges)))
    plus, minus = (np.append(end, end[own]) for end in (old.plus, old.minus))
    owner = np.pad(old.owner, more, "edge")  # a customer's export, which has no limit of its own
    ports = Ports(old.circuit, plus, minus, owner, laws, ranges, found)
    drawn = diagonal(-np.ones(len(own)))
    device = sp.block_diag([moves.device, hstack([drawn, 1j * drawn])], format="csr")
    source = widen(moves.source, device.shape[1])
    return Moves(replace(moves.opf, ports=ports), origin, device, source)
