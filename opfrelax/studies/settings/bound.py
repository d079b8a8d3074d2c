"""The best that any control could do: each row's bound with its taps, banks and plants free."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfrelax import _deadline
from opfrelax._words import listed
from opfrelax.network.devices import Capacitor
from opfrelax.network.model import Network
from opfrelax.powerflow.controls.circuit import ControlState, LocalControls
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.run import solved
from opfrelax.studies.settings.period import Period

_LEAD = 1.5  # a row may take so many times its even share of the time that is left
_NO_TIME = "No bound is given: the budget ended before each row had one."


class FreeDispatch(NamedTuple):
    """By row. A bound is inf where nothing keeps the limits, and -inf where there is none."""

    bounds: list[float]
    notes: list[str]


def free_dispatch(
    period: Period, controls: LocalControls, request: Request, starts: Sequence[ControlState]
) -> FreeDispatch:
    """Every run of the controls ends at taps, banks and outputs that this could choose too."""
    nets, notes = period.rows.nets, dict[str, None]()
    if odd := [r.control.branch for r in controls.regulators if not _is_a_choice(r)]:
        why = f"No bound is given: an OPF cannot choose every tap of {listed(odd)}."
        return FreeDispatch([-math.inf] * len(nets), [why])
    keys = [(net.loads, net.devices) for net in nets]
    alike = [keys.index(key) for key in keys]
    bounds, rows = dict[int, float](), sorted(set(alike))
    for done, row in enumerate(rows):
        if (left := _deadline.seconds_left()) <= 0:
            notes = {_NO_TIME: None}
            break
        net = _freed(controls.network_at(starts[row], nets[row]), controls)
        share = left * min(_LEAD / (len(rows) - done), 1)
        own = replace(request, budget=share, discrete=_stepping(net))
        result = solved(own.search(net), Method())
        if result.status == "infeasible":
            bounds[row] = math.inf
        elif result.lower_bound is None or result.bound_covers_taps is False:
            notes = {f"No bound is given, as row {row + 1} has none. {result.message}": None}
            break
        else:
            bounds[row] = result.lower_bound
        notes |= dict.fromkeys(result.assumptions)
    return FreeDispatch([bounds.get(row, -math.inf) for row in alike], list(notes))


def _is_a_choice(regulator: Any) -> bool:
    """An OPF moves a tap on the second winding, and only from step to step."""
    on_steps = len(regulator.positions) == regulator.tap_range[2] + 1
    return bool(regulator.control.tap_winding == 2 and on_steps)


def _stepping(net: Network) -> frozenset[str]:
    taps = any(getattr(branch, "tap_range", None) for branch in net.branches)
    banks = any(isinstance(device, Capacitor) for device in net.devices)
    return frozenset(["taps"] * taps + ["capacitors"] * banks)


def _freed(net: Network, controls: LocalControls) -> Network:
    """With every range wide enough for what a control, or the network as it stands, may give."""
    ranges = {r.control.branch: r.tap_range for r in controls.regulators}
    branches: list[Any] = list(net.branches)
    branches = [replace(b, tap_range=ranges[b.name]) if b.name in ranges else b for b in branches]
    devices: list[Any] = list(net.devices)
    levels = {k: bank.levels for bank in controls.banks for k in bank.devices}
    for k, device in enumerate(devices):
        if isinstance(device, Capacitor):
            own = device.step_settings or np.linspace(0, 1, device.steps + 1).tolist()
            shares = np.unique(np.round([*own, *levels.get(k, ()), device.setting], 12))
            devices[k] = replace(device, step_settings=shares) if len(shares) > len(own) else device
    for plant in controls.curves.devices:
        for k in plant:
            devices[k] = replace(devices[k], curtailable=True)
    return net.replace(branches=branches, devices=devices, controls=())
