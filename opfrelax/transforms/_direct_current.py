"""The thesis's reduction of an AC network to a direct-current one (§7.7)."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import Branch, Bus, Line, Regulator, Switch, Transformer
from opfrelax.network.devices import Capacitor, FlexibleLoad
from opfrelax.network.model import Network
from opfrelax.network.ties import in_effect

ZERO_RESISTANCE_PU = 1e-3
_NO_REACTIVE = {"kvar": 0.0, "kvar_min": None, "kvar_max": None, "kvar_cost": None}


def to_dc(net: Case) -> Network:
    """Drop reactances, charging, taps, capacitors and reactive power; keep per-unit resistances.

    A line without resistance would be a short circuit, so it gets 0.001 pu. Ratings in kVA become
    ratings in kW. Each source is fixed at its voltage. Another bus that is pinned to one voltage,
    which only reactive power could hold, gets the widest limits in the network. A DC network is
    returned as it is.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.to_dc(opf.read("sce56"))
    """
    net = as_network(net)
    if net.kind == "dc":
        return net
    if net.kind != "single-phase":
        raise InputError("only a single-phase network can be reduced to a DC one")
    kv = {bus.name: bus.kv for bus in net.buses}
    note = (
        "This is the DC reduction of an AC network: reactances, taps and reactive power are left "
        f"out, and a line without resistance has {ZERO_RESISTANCE_PU} pu. "
        "No result for it holds for the AC network."
    )
    return net.replace(
        kind="dc",
        buses=[replace(bus, start_vm_pu=None, start_va_deg=0.0) for bus in _unpinned(net)],
        sources=[
            replace(_real_power_only(s), z_ohm=_real(s.z_ohm), va_deg=0.0, adjustable=False)
            for s in net.sources
        ],
        branches=[_branch(in_effect(branch), kv, net.base_mva) for branch in net.branches],
        shunts=[replace(s, y_siemens=_real(s.y_siemens)) for s in net.shunts if _real(s.y_siemens)],
        loads=[replace(load, kvar=0.0) for load in net.loads],
        devices=[_real_power_only(d) for d in net.devices if not isinstance(d, Capacitor)],
        notes=(*net.notes, note),
    )


def _unpinned(net: Network) -> list[Bus]:
    ranges = [(b.vmin, b.vmax) for b in net.buses if b.vmin and b.vmax and b.vmin < b.vmax]
    low = min((low for low, _ in ranges), default=None)
    high = max((high for _, high in ranges), default=None)
    return [
        replace(b, vmin=low, vmax=high) if b.vmin and b.vmin == b.vmax else b for b in net.buses
    ]


def _real(value: Any) -> float:
    return float(np.real(value).item() if isinstance(value, tuple) else value.real)


def _branch(branch: Branch, kv: dict[str, float], base_mva: float) -> Branch:
    if isinstance(branch, Switch):
        return replace(branch, z_ohm=_real(branch.z_ohm), y_siemens=0j, **_ratings(branch))
    ends = branch.name, branch.from_bus, branch.to_bus
    if isinstance(branch, Line):
        ohms = _real(branch.z_ohm)
    elif isinstance(branch, Transformer) and len(branch.windings) == 2:
        percent = sum(winding.r_percent for winding in branch.windings)
        ohms = percent / 100 * branch.windings[1].kv ** 2 / (branch.kva / 1e3)
    elif isinstance(branch, Regulator):
        ohms = 0.0
    else:
        raise InputError(f"{branch.name!r} has no counterpart in a DC network")
    ohms = ohms if ohms > 0 else ZERO_RESISTANCE_PU * kv[branch.to_bus] ** 2 / base_mva
    return Line(*ends, ohms, ratio=kv[branch.from_bus] / kv[branch.to_bus], **_ratings(branch))


def _ratings(branch: Branch) -> dict[str, Any]:
    """Currents stay the same in per unit."""
    if isinstance(branch, Transformer):
        return {"max_kva": branch.max_kva, "rated_kva": branch.rated_kva or branch.kva}
    return {
        "max_amps": branch.max_amps and branch.max_amps * 3**0.5,
        "rated_amps": branch.rated_amps and branch.rated_amps * 3**0.5,
        "from_amps_ratio": branch.from_amps_ratio,
        "max_kva": branch.max_kva,
        "rated_kva": branch.rated_kva,
    }


def _real_power_only(part: Any) -> Any:
    if isinstance(part, FlexibleLoad):
        return replace(part, power_factor=1.0)
    changes: dict[str, Any] = {k: v for k, v in _NO_REACTIVE.items() if hasattr(part, k)}
    if hasattr(part, "pq_limits"):
        changes["pq_limits"] = [row for row in part.pq_limits if not row[1]]
    return replace(part, **changes)
