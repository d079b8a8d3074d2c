"""Opening lines and closing ties. An open line is a `Switch` that keeps its impedance."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

import numpy as np

from opfrelax.network.components import Branch, Line, Switch
from opfrelax.network.model import Network

_SHARED = [field.name for field in fields(Switch) if field.name != "closed"]


def is_closed(branch: Branch) -> bool:
    return not isinstance(branch, Switch) or branch.closed


def is_plain_line(branch: Branch) -> bool:
    """Whether it is a line, and not a transformer that is written as one."""
    if not isinstance(branch, Line):
        return False
    return branch.ratio == 1 and not branch.shift_deg and not branch.tap_range


def opened(branch: Line | Switch) -> Switch:
    return Switch(**{name: getattr(branch, name) for name in _SHARED}, closed=False)


def as_tie(branch: Branch) -> Switch | None:
    """For a branch that is out of service. None if a `Switch` cannot say all that it does."""
    if not isinstance(branch, Line) or not is_plain_line(branch):
        return None
    limits = (branch.angle_min_deg, branch.angle_max_deg, branch.max_linear_kw)
    sound = branch.from_bus != branch.to_bus and all(limit is None for limit in limits)
    return opened(branch) if sound else None


def in_effect(branch: Any) -> Any:
    """A closed switch with an impedance is a line."""
    is_switch = isinstance(branch, Switch) and branch.closed
    if is_switch and (np.any(branch.z_ohm) or np.any(branch.y_siemens)):
        return Line(**{name: getattr(branch, name) for name in _SHARED})
    return branch


def with_switches(net: Network, closed: Mapping[str, bool]) -> Network:
    """A shunt that is named after a tie is its charging while open, and goes when it closes."""
    branches, charging = [], set()
    for branch in net.branches:
        if closed.get(branch.name, is_closed(branch)) == is_closed(branch):
            branches.append(branch)
        elif isinstance(branch, Switch) and not branch.closed:
            branches.append(replace(branch, closed=True))
            charging |= {
                branch.name,
                *(f"{branch.name}.{b}" for b in (branch.from_bus, branch.to_bus)),
            }
        else:
            assert isinstance(branch, Line | Switch)
            branches.append(opened(branch))
    return net.replace(branches=branches, shunts=[s for s in net.shunts if s.name not in charging])
