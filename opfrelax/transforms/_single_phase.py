"""The single-phase equivalent of §6.5.1."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from statistics import fmean
from typing import Any, Literal

import numpy as np

from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import (
    Branch,
    Bus,
    Line,
    Regulator,
    Shunt,
    Switch,
    Transformer,
    TwoPort,
)
from opfrelax.network.devices import Capacitor, Load
from opfrelax.network.load_model import CONSTANT_POWER
from opfrelax.network.model import Network
from opfrelax.network.ties import in_effect, is_closed
from opfrelax.network.wiring import series_nodes
from opfrelax.transforms._common import (
    buses_of,
    check_per_unit,
    grounded_ideal,
    noted,
    square,
)
from opfrelax.transforms._switches import merge_switches
from opfrelax.transforms._transformers import is_regulator, ohms_per_phase, step_down


@dataclass(frozen=True)
class _Path:
    """What one branch contributes between two buses. `ohms` is on the to side, for each phase."""

    name: str
    from_bus: str
    to_bus: str
    nodes: tuple[int, ...]
    ohms: complex
    ratio: float = 1.0
    regulates: bool = False

    def reversed(self) -> "_Path":
        ends: dict[str, Any] = {"from_bus": self.to_bus, "to_bus": self.from_bus}
        return replace(self, **ends, ohms=self.ohms * self.ratio**2, ratio=1 / self.ratio)


def to_single_phase(
    net: Case,
    *,
    regulator_gain: float | None = 1.08,
    impedance: Literal["self", "positive-sequence"] = "self",
) -> Network:
    """One of the three identical, decoupled phases that §6.5.1 makes of a feeder.

    Every bus has three phases, and shares its power equally between them. A line has the mean of
    its phases' self impedances, or with "positive-sequence" that less the mean mutual one.
    Regulators multiply by `regulator_gain`, or with None by their mean tap. Transformers become
    lines, switches are merged, loads are of constant power, and the source is ideal. Charging,
    ratings and tap ranges are left out.

    Args:
        net: The network, or a name or path for `read`.
        regulator_gain: A ratio of voltages, or None. Default: 1.08.
        impedance: "self" or "positive-sequence". Default: "self".

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.to_single_phase(opf.read("ieee13"))
    """
    net = as_network(net)
    buses = buses_of(net)
    check_per_unit("regulator_gain", regulator_gain)
    one_of("impedance", impedance, ("self", "positive-sequence"))
    if net.kind == "dc":
        raise InputError("a DC network has no single-phase equivalent")
    for source in net.sources:
        if source.amps is not None:
            raise InputError(f"{source.name!r} is a current source, which one phase cannot hold")
    groups: dict[frozenset[str], list[_Path]] = defaultdict(list)
    for branch in net.branches:
        for path in _paths(in_effect(branch), buses, mutual=impedance != "self"):
            if path.nodes and path.from_bus != path.to_bus:
                groups[frozenset((path.from_bus, path.to_bus))].append(path)
    gain = "their mean tap" if regulator_gain is None else f"{regulator_gain:g}"
    one_phase: dict[str, Any] = {"phases": None, "phase_angles_deg": None}
    equivalent = noted(
        net,
        f"This is the single-phase equivalent of a network: balanced constant power, {impedance} "
        f"impedances, transformers as lines, regulators that multiply by {gain}, an ideal source, "
        "and no charging, ratings or tap ranges. No result for it holds for the original.",
        kind="single-phase",
        buses=[
            replace(bus, phases=(1,), neutrals=(), start_vm_pu=None, start_va_deg=0.0)
            for bus in net.buses
        ],
        sources=[replace(grounded_ideal(s, buses[s.bus]), **one_phase) for s in net.sources],
        branches=[_branch(paths, regulator_gain) for paths in groups.values()],
        shunts=(),
        loads=[
            *map(_balanced, net.loads),
            *(nominal_load(s, buses[s.bus], net) for s in net.shunts),
        ],
        devices=[_balanced(device) for device in net.devices],
    )
    return merge_switches(equivalent)


def _paths(branch: Branch, buses: Mapping[str, Bus], mutual: bool) -> Iterator[_Path]:
    if isinstance(branch, Transformer):
        yield from _windings(branch, buses)
    elif is_closed(branch):
        start, end = series_nodes(branch, buses)
        live = [k for k, node in enumerate(end) if node in buses[branch.to_bus].phases]
        z, ratio = np.zeros((len(end), len(end)), dtype=complex), 1.0
        if isinstance(branch, Line):
            z, ratio = square(branch.z_ohm, len(end)), branch.ratio
        elif isinstance(branch, TwoPort):
            z = np.linalg.pinv(np.asarray(branch.y_siemens)[len(start) :, len(start) :])
            ratio = buses[branch.from_bus].kv / buses[branch.to_bus].kv
        elif isinstance(branch, Regulator) and live:
            ratio = 1 / float(np.broadcast_to(branch.taps, len(end))[live].mean())
        z, count = z[np.ix_(live, live)], max(len(live), 1)
        ohms = z.trace() / count
        if mutual and count > 1:
            ohms -= (z.sum() - z.trace()) / (count * (count - 1))
        ends, nodes = (branch.from_bus, branch.to_bus), tuple(end[k] for k in live)
        yield _Path(branch.name, *ends, nodes, complex(ohms), ratio, is_regulator(branch, buses))


def _windings(part: Transformer, buses: Mapping[str, Bus]) -> Iterator[_Path]:
    """A path from the first winding to each other bus."""
    for bus in dict.fromkeys(winding.bus for winding in part.windings[1:]):
        k = next(k for k, winding in enumerate(part.windings) if k and winding.bus == bus)
        yield _Path(
            part.name if k == 1 else f"{part.name}@{bus}",
            part.from_bus,
            bus,
            tuple(part.windings[k].nodes or buses[bus].phases),
            ohms_per_phase(part, k, buses),
            step_down(part, k, buses),
            is_regulator(part, buses),
        )


def _branch(paths: list[_Path], gain: float | None) -> Branch:
    """Paths on the same phase are in parallel, and the phases are then averaged."""
    first = next((path for path in paths if path.regulates), paths[0])
    paths = [path if path.to_bus == first.to_bus else path.reversed() for path in paths]
    ends = first.name, first.from_bus, first.to_bus
    if first.regulates:
        return Regulator(*ends, gain or fmean(1 / path.ratio for path in paths if path.regulates))
    by_node = defaultdict(list)
    for path in paths:
        for node in path.nodes:
            by_node[node].append(path.ohms)
    ohms = sum(map(_in_parallel, by_node.values())) / len(by_node)
    ratio = fmean(path.ratio for path in paths)
    return Switch(*ends) if ohms == 0 and ratio == 1 else Line(*ends, ohms, ratio=ratio)


def _in_parallel(ohms: list[complex]) -> complex:
    return ohms[0] if len(ohms) == 1 else 1 / sum(1 / z for z in ohms) if all(ohms) else 0j


def _balanced(part: Any) -> Any:
    changes: dict[str, Any] = {"phases": None, "connection": "wye", "neutral": 0}
    if isinstance(part, Load):
        changes |= {"kv": None, "model": CONSTANT_POWER}
    elif isinstance(part, Capacitor):
        changes |= {"kv": None, "constant_kvar": True}
    return replace(part, **changes)


def nominal_load(shunt: Shunt, bus: Bus, net: Network) -> Load:
    """What the shunt draws at balanced nominal voltages."""
    nodes = shunt.nodes or bus.phases
    volts = np.array([np.exp(-2j * np.pi * n / 3) * (n in bus.phases) for n in nodes])
    siemens = volts.conj() @ square(shunt.y_siemens, len(nodes)) @ volts
    kva = 1e3 * bus.kv**2 * complex(siemens).conjugate() / (3 if net.kind == "multiphase" else 1)
    return Load(f"shunt@{shunt.name}", shunt.bus, kva.real, kva.imag)
