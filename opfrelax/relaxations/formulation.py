"""What a formulation is, and the checks that they share. A check names what is in the way."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import find_loop
from opfrelax.lifting.base import Lifting
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure

Check: TypeAlias = Callable[[Ports], str | None]


@dataclass(frozen=True)
class Formulation:
    name: str
    checks: Sequence[Check]
    lift: Callable[[Enclosure], Lifting]
    lift_unscaled: Callable[[Enclosure], Lifting] | None = None  # in the thesis's own variables
    modified: bool = False  # it relaxes OPF-m
    direct_current: bool = False  # an AC network is first reduced to a DC one
    notes: Callable[[Opf], list[str]] = lambda opf: []  # on what its bound takes for granted

    def obstacle(self, ports: Ports) -> str | None:
        return next((why for check in self.checks if (why := check(ports))), None)


def radial(ports: Ports) -> str | None:
    name = find_loop(ports.circuit)
    return name and f"it needs a radial network, and {name!r} closes a loop"


def single_phase(ports: Ports) -> str | None:
    wide = (bus for bus in ports.circuit.net.buses if len(bus.phases) + len(bus.neutrals) > 1)
    name = next((bus.name for bus in wide), None)
    return name and f"it needs a single-phase network, and bus {name!r} has several nodes"


def alternating(ports: Ports) -> str | None:
    return "it is for AC networks, and this one is DC" if ports.circuit.net.kind == "dc" else None
