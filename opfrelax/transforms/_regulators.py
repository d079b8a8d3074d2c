"""Regulators as ideal ones with fixed taps."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from opfrelax._words import counted
from opfrelax.errors import ConvergenceError
from opfrelax.flow import power_flow
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import Branch, Bus, Regulator, Transformer
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed
from opfrelax.network.wiring import series_nodes
from opfrelax.transforms._common import (
    buses_of,
    check_per_unit,
    in_parallel,
    noted,
    voltage_sources,
)
from opfrelax.transforms._transformers import is_regulator

_SETTLED_PU, _MOST_ROUNDS = 1e-9, 50


def fix_regulators(net: Case, gain: float | None = None) -> Network:
    """Make each bank of regulators one ideal `Regulator`, without impedance.

    It multiplies every phase's voltage by `gain` (§6.5.1). Without one, its taps are those that put
    its output at the source's voltage, with the devices as they stand (§4.5).

    Args:
        net: The network, or a name or path for `read`.
        gain: A ratio of voltages. Default: the taps that give the source's voltage.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.fix_regulators(opf.read("ieee13"), gain=1.05)
    """
    net = as_network(net)
    check_per_unit("gain", gain)
    buses, ideal, replaced = buses_of(net), {}, set()
    for bank in in_parallel(branch for branch in net.branches if is_closed(branch)):
        if first := next((part for part in bank if is_regulator(part, buses)), None):
            ideal[first.name] = _ideal(first, bank, buses, gain or 1.0)
            replaced |= {part.name for part in bank} - {first.name}
    does = f"multiply by {gain:g}" if gain else "give the source's voltage at the present load"
    banks = counted(
        len(ideal),
        "bank of regulators became an ideal one",
        "banks of regulators became ideal ones",
    )
    net = noted(
        net,
        f"{banks}, with fixed taps that {does}, and without ratings.",
        branches=[ideal.get(b.name, b) for b in net.branches if b.name not in replaced],
    )
    return net if gain or not ideal else _held_at_source_voltage(net, set(ideal))


def _ideal(first: Branch, bank: list[Branch], buses: Mapping[str, Bus], gain: float) -> Regulator:
    """One regulator on every phase that the bank carries, an open delta's common one included."""
    fed_from: dict[int, int] = {}
    for part in bank:
        if isinstance(part, Transformer):
            start, end = (w.nodes or buses[w.bus].phases for w in part.windings[:2])
        else:
            start, end = series_nodes(part, buses)
        start, end = (start, end) if part.to_bus == first.to_bus else (end, start)
        fed_from |= dict(zip(end, start, strict=False))
    nodes = sorted(fed_from)
    taps = [gain if node in buses[first.to_bus].phases else 1.0 for node in nodes]
    ends = first.name, first.from_bus, first.to_bus
    return Regulator(*ends, taps, from_nodes=[fed_from[node] for node in nodes], to_nodes=nodes)


def _held_at_source_voltage(net: Network, names: set[str]) -> Network:
    target, buses = voltage_sources(net)[0].vm_pu, buses_of(net)
    for _ in range(_MOST_ROUNDS):
        # The linear flow has an answer where unit taps let the voltage collapse.
        try:
            table = power_flow(net).buses
        except ConvergenceError:
            table = power_flow(net, "linear").buses
        vm = dict(zip(zip(table.bus, table.phase, strict=True), table.vm_pu, strict=True))
        branches, worst = list(net.branches), 0.0
        for k, part in enumerate(branches):
            if isinstance(part, Regulator) and part.name in names:
                phases = buses[part.to_bus].phases
                found = [vm.get((part.to_bus, n), 0) * (n in phases) for n in part.to_nodes or ()]
                step = np.array([target / v if v > 0.1 else 1.0 for v in found])  # 0: dead
                worst = max(worst, abs(step - 1).max())
                branches[k] = replace(part, taps=(np.asarray(part.taps) * step**0.7).tolist())
        if worst < _SETTLED_PU:
            return net
        net = net.replace(branches=branches)
    raise ConvergenceError("no taps were found that give the source's voltage; give a gain instead")
