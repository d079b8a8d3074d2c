"""Takes out what the exactness theorems have no place for: shunts, taps and limits on flows."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._words import counted
from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import Branch, Line, Regulator, Shunt, Switch
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed
from opfrelax.transforms._common import buses_of, noted
from opfrelax.transforms._single_phase import nominal_load

_BRANCH_LIMITS = "max_amps", "max_kva", "angle_min_deg", "angle_max_deg", "max_linear_kw"
_SOURCE_LIMITS = "kw_min", "kw_max", "kvar_min", "kvar_max"


def shunts_to_loads(net: Case) -> Network:
    """Make each shunt, and each line's charging, the constant power that it draws at 1 pu.

    Args:
        net: A single-phase or DC network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.shunts_to_loads(opf.read("sce56"))
    """
    net = as_network(net)
    if net.kind == "multiphase":
        raise InputError("shunts_to_loads is for one phase; use to_single_phase")
    buses, shunts, branches = buses_of(net), list(net.shunts), list(net.branches)
    for k, line in enumerate(branches):
        if isinstance(line, Line | Switch) and np.any(line.y_siemens) and is_closed(line):
            half, ratio = complex(np.sum(line.y_siemens)) / 2, getattr(line, "ratio", 1.0)
            shunts.append(Shunt(f"{line.name}@from", line.from_bus, half / ratio**2))
            shunts.append(Shunt(f"{line.name}@to", line.to_bus, half))
            branches[k] = replace(line, y_siemens=0j)
    loads = [*net.loads, *(nominal_load(shunt, buses[shunt.bus], net) for shunt in shunts)]
    note = f"Shunts and charging became {counted(len(shunts), 'load')}, with their power at 1 pu."
    return noted(net, note, branches=branches, shunts=(), loads=loads)


def nominal_taps(net: Case) -> Network:
    """Give each line and ideal regulator the ratio of its buses' base voltages, and no tap range.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.nominal_taps(opf.transforms.to_single_phase("ieee13"))
    """
    net = as_network(net)
    buses = buses_of(net)

    def nominal(branch: Branch) -> Branch:
        ratio = buses[branch.from_bus].kv / buses[branch.to_bus].kv
        if isinstance(branch, Line):
            return replace(branch, ratio=ratio, tap=1.0, tap_range=None)
        if isinstance(branch, Regulator):
            return replace(branch, taps=1 / ratio, tap_range=None)
        return branch

    branches = [nominal(branch) for branch in net.branches]
    changed = sum(new != old for new, old in zip(branches, net.branches, strict=True))
    return noted(net, f"{counted(changed, 'tap is', 'taps are')} now nominal.", branches=branches)


def drop_flow_limits(net: Case) -> Network:
    """Take away the limits on each branch's current, power and angle, and on each source's power.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.drop_flow_limits(opf.read("sce56"))
    """
    net = as_network(net)
    return noted(
        net,
        "Branches and sources have no limits on their flows.",
        branches=[_without(branch, _BRANCH_LIMITS) for branch in net.branches],
        sources=[replace(_without(s, _SOURCE_LIMITS), pq_limits=()) for s in net.sources],
    )


def _without(part: Any, limits: tuple[str, ...]) -> Any:
    return replace(part, **{limit: None for limit in limits if hasattr(part, limit)})
