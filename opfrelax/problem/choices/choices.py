"""Finds the taps, switched devices and switches that a user has asked to have chosen."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.circuit.topology import find_loop
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.network.devices import Capacitor, FlexibleLoad
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed, with_switches
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.loading import end_power
from opfrelax.powerflow.run import Loads
from opfrelax.problem.choices.radiality import Configuration, SwitchGraph, can_switch, in_parallel
from opfrelax.problem.choices.steps import Switched
from opfrelax.problem.choices.taps import Tap, find_taps
from opfrelax.problem.opf import Opf

_KINDS = {"capacitors": Capacitor, "loads": FlexibleLoad}


def _nothing_to_compile(net: Network) -> Opf:
    raise AssertionError("a problem without choices has one network")


@dataclass(frozen=True, eq=False)
class Choices:
    """What is still to be chosen. It is false if nothing is."""

    compile: Callable[[Network], Opf] = _nothing_to_compile  # for other taps or switches
    loads: Loads = "as-given"
    taps: Sequence[Tap] = ()
    switched: Sequence[Switched] = ()
    switches: SwitchGraph | None = None
    first_closed: Configuration = frozenset()  # radial, and as near as may be to the one found

    def __bool__(self) -> bool:
        return bool(self.taps or self.switched or self.switches)


def choose(opf: Opf, wanted: set[str], empty: Choices) -> tuple[Choices, list[str]]:
    """Return the choices that `wanted` names, and notes on what it asks for in vain."""
    net, choices = opf.circuit.net, empty
    able = {branch.name for branch in net.branches if can_switch(branch)}
    named = (wanted & able) - {*_KINDS, "taps", *(d.name for d in net.devices)}
    notes: list[str] = []
    if named or "switches" in wanted:
        graph = SwitchGraph.of(net, _switch_names(net, named, "switches" in wanted, notes))
        closed = graph.start(_flow_kva(opf))
        choices = replace(choices, switches=graph, first_closed=closed)
        opf = choices.compile(with_switches(net, {n: n in closed for n in graph.switches}))
        if loop := find_loop(opf.circuit):
            raise InputError(
                f"the switches cannot make the network radial: {loop!r} closes a loop, or joins "
                "two sources, that none of them opens"
            )
        notes += ["No tie makes a loop, so the switches have no choice."] * (not graph.in_loops)
    others = wanted - named - {"switches"}
    switched, taps = _stepped(opf, others)
    if others and not switched and not taps:
        notes.append("The network has none of the discrete controls that were asked for.")
    return replace(choices, taps=taps, switched=switched), notes


def _switch_names(net: Network, named: set[str], every: bool, notes: list[str]) -> set[str]:
    """Closed switches that are named alone have every tie to trade with."""
    able = {branch.name: branch for branch in net.branches if can_switch(branch)}
    if every:
        if held := [name for name in in_parallel(net) if name not in named]:
            notes.append(f"Lines in parallel stay closed unless named: {listed(held)}.")
        return able.keys() - held
    if all(is_closed(able[name]) for name in named):
        return named | {name for name, branch in able.items() if not is_closed(branch)}
    return named


def _flow_kva(opf: Opf) -> dict[str, float]:
    """Return what each branch carries as found, if there are loops to open."""
    circuit = opf.circuit
    with suppress(ConvergenceError):
        if find_loop(circuit):
            kva = abs(end_power(solve_flow(opf.ports, opf.clipped(opf.ports.as_found)), 0))
            names = (part.name for part in circuit.elements[: circuit.branch_count])
            return dict(zip(names, kva.tolist(), strict=False))
    return {}


def _stepped(opf: Opf, wanted: set[str]) -> tuple[list[Switched], list[Tap]]:
    net, ports = opf.circuit.net, opf.ports
    able = [(k, d) for k, d in enumerate(net.devices) if isinstance(d, Capacitor | FlexibleLoad)]
    taps = find_taps(net)
    if unknown := wanted - {*_KINDS, "taps", *(d.name for _, d in able), *(t.name for t in taps)}:
        raise InputError(
            "discrete takes capacitors, loads, taps, switches, or the name of a capacitor, "
            f"flexible load, line, switch or branch with a tap_range; not {min(unknown, key=str)!r}"
        )
    kinds, r = tuple(kind for word, kind in _KINDS.items() if word in wanted), ports.ranges
    moving = set(ports.owner[ports.devices][(r.p_max > r.p_min) | (r.q_max > r.q_min)].tolist())
    switched = [
        Switched((k,), _shares(d))
        for k, d in able
        if k in moving and (isinstance(d, kinds) or d.name in wanted)
    ]
    return switched, [tap for tap in taps if "taps" in wanted or tap.name in wanted]


def _shares(device: Capacitor | FlexibleLoad) -> Array:
    if isinstance(device, FlexibleLoad):
        return np.array([0.0, 1.0])
    return np.array(device.step_settings or np.linspace(0, 1, device.steps + 1), dtype=float)
