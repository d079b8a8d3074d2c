"""Checks the network that was read against the engine's own solution.

A proof about some other circuit is worse than none, so a network that fails is refused.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import compress

import numpy as np

from opfrelax._arrays import Array, add_by, sparse_lu
from opfrelax._words import listed
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import Ports
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.io.opendss.engine import Element
from opfrelax.io.opendss.linear import Node, conductors
from opfrelax.powerflow.exact import solve_flow

_AGREES = 1e-6  # per unit
_STRAY_VOLTAGE = 0.01  # per unit, on a node that no source reaches
_ROUNDING = 1e-14  # of the terms in a node's sum of currents
_SOURCE_DIGITS = 1e-9  # the engine works out a source's voltages no better than this
_STRAY_PU = 1e-9  # and the circuit adds less than this to ungrounded conductors
_STRAY_SIEMENS = 1e-8  # the reader drops charging below this, and the engine adds some


class SelfCheck:
    """`volts` is the engine's solution, which meets `tolerance`."""

    def __init__(
        self, volts: Mapping[Node, complex], elements: Sequence[Element], tolerance: float
    ) -> None:
        self.volts, self._elements, self._tolerance = volts, elements, tolerance

    def differences(self, ports: Ports) -> dict[Node, float]:
        """Where our own power flow differs from the engine's, and by how much, in per unit.

        Raises if the difference is one of equations, and not of rounding or of where it started.
        """
        nodes = ports.circuit.nodes
        theirs = np.array([self.volts.get(node, 0j) for node in nodes.names]) / nodes.volts
        theirs[nodes.internal] = ports.as_found.source
        try:
            error = abs(solve_flow(ports, ports.as_found).voltage - theirs)
        except ConvergenceError:
            error = np.full(nodes.count, np.inf)
        differs = error > max(_AGREES, 10 * self._tolerance)
        if differs[nodes.live].any():
            with np.errstate(all="ignore"):
                _require_balance(self._elements, ports, theirs, self._tolerance)
        return dict(zip(compress(nodes.names, differs), error[differs].tolist(), strict=True))

    def notes(self, circuit: Circuit, differences: Mapping[Node, float]) -> Iterator[str]:
        if np.inf in differences.values():
            yield "OpenDSS's solution meets the network's equations, but a power flow misses it."
            return
        undefined, nodes = dict(differences), circuit.nodes
        for bus, node in sorted(self.volts.keys() - nodes.names):
            base = 1e3 * circuit.net.buses[nodes.bus_index[bus]].kv / np.sqrt(3)
            if (stray := abs(self.volts[bus, node]) / base) > _STRAY_VOLTAGE:
                undefined[bus, node] = stray
        if undefined:
            names = listed([f"{bus}.{node}" for bus, node in undefined])
            yield (
                f"The voltage at {names} is undefined: a dead or ungrounded conductor, or a tiny "
                "impedance, leaves it to rounding. "
                f"OpenDSS's differs by up to {max(undefined.values()):.1g} pu."
            )


def _require_balance(
    elements: Sequence[Element], ports: Ports, voltage: Array, tolerance: float
) -> None:
    """Our currents at the engine's voltages must add up at every node, but for rounding."""
    circuit, nodes = ports.circuit, ports.circuit.nodes
    drawn = ports.current(ports.across[:, : nodes.count] @ voltage, ports.as_found)
    current, allowed = _conductor_currents(circuit, voltage)
    mismatch = circuit.incidence.T @ current + ports.drawn_from[: nodes.count] @ drawn
    allowed = circuit.incidence.T @ allowed + max(1e-8, 100 * tolerance) * abs(drawn).sum()
    excess = np.where(nodes.number > 0, np.nan_to_num(abs(mismatch) / allowed, nan=np.inf), 0)
    if excess.max() > 1:
        node = int(excess.argmax())
        name = _culprit(elements, ports, node, current, drawn)
        raise InputError(
            f"{name} is not modelled as OpenDSS solves it: the currents at node "
            f"{nodes.bus_name[node]}.{nodes.number[node]} do not add up; change or disable it"
        )


def without_generation(ports: Ports) -> Ports:
    device = np.where(ports.ranges.nameplate > 0, ports.as_found.device, 0)
    return replace(ports, as_found=replace(ports.as_found, device=device))


def _conductor_currents(circuit: Circuit, voltage: Array) -> tuple[Array, Array]:
    """What each conductor draws at those voltages, and how much of that could be rounding."""
    local, impedance = voltage[circuit.conductor_node], sparse_lu(circuit.z)
    current = circuit.y @ local + circuit.n.conj().T @ impedance.solve(circuit.n @ local)
    gross = abs(circuit.n).T @ (abs(circuit.n) @ abs(local) / abs(circuit.z.diagonal()))
    stray = _STRAY_SIEMENS * circuit.nodes.volts[circuit.conductor_node] / circuit.conductor_amps
    relative = np.where(circuit.conductor_element < circuit.first_source, _ROUNDING, _SOURCE_DIGITS)
    rounding = relative * (gross + abs(circuit.y) @ abs(local))
    return current, rounding + (stray + _STRAY_PU) * np.maximum(abs(local), 1)


def _culprit(
    elements: Sequence[Element], ports: Ports, node: int, current: Array, drawn: Array
) -> str:
    """The element whose current at the node is furthest from that of the parts made of it."""
    circuit, net = ports.circuit, ports.circuit.net
    here = circuit.conductor_node == node
    names = [part.name for part in circuit.elements]
    ours = add_by(circuit.conductor_element[here], current[here], len(names))
    names += [net.loads[k].name for k in ports.owner[ports.loads]]
    names += [net.devices[k].name for k in ports.owner[ports.devices]]
    ours = np.append(ours, drawn * ((ports.plus == node) * 1 - (ports.minus == node)))
    ours *= 1e3 * circuit.kva / circuit.nodes.volts[node]
    parts = [(names[k], ours[k]) for k in np.flatnonzero(ours)]
    wanted = circuit.nodes.names[node]

    def difference(element: Element) -> float:
        own = sum(amps for name, amps in parts if f"{name}.".startswith(f"{element.name}."))
        at_node = [conductor == wanted for conductor in conductors(element)]
        return float(abs(element.amps()[at_node].sum() - own))

    near = (element for element in elements if wanted in conductors(element))
    return max(near, key=difference).name
