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
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.problem.dispatch import holding
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.bound_first import BoundFirst
from opfrelax.solving.report import assumptions
from opfrelax.studies.settings.period import Period

NOTHING = 1e-9  # of the network's size: an objective that counts as zero
_LEAD = 1.5  # a row may take so many times its even share of the time that is left
_NO_TIME = 1e-6  # seconds, in which only the instant tools run
_OPEN = "Not every row's bound is proved tight, so some of the gap may be the bound's."


class FreeDispatch(NamedTuple):
    """By row. A bound is inf where nothing keeps the limits, and -inf where there is none."""

    bounds: list[float]
    notes: list[str]


def free_dispatch(period: Period, request: Request, run: Sequence[ControlledFlow]) -> FreeDispatch:
    """Every run of the controls ends at taps, banks and outputs that this could choose too."""
    nets, controls, notes = period.rows.nets, run[0].controls, dict[str, None]()

    def none(why: str) -> FreeDispatch:
        return FreeDispatch([-math.inf] * len(nets), [f"No bound is given: {why}."])

    if odd := [r.control.branch for r in controls.regulators if not _is_a_choice(r)]:
        return none(f"an OPF cannot choose every tap of {listed(odd)}")
    keys = [(net.loads, net.devices) for net in nets]
    alike = [keys.index(key) for key in keys]
    bounds, rows = dict[int, float](), sorted(set(alike))
    for done, row in enumerate(rows):
        net = _freed(run[row].network(), controls)
        share = max(_deadline.seconds_left() * min(_LEAD / (len(rows) - done), 1), _NO_TIME)
        search = replace(request, budget=share, discrete=_stepping(net)).search(net)
        if outside := holding(search.problem.opf, (), run[row].setpoints).held_outside:
            return none(f"in row {row + 1} these are outside their own limits: {listed(outside)}")
        BoundFirst().run(search)
        search.conclude(search.best)
        if search.bound.value == -math.inf or search.bound.is_partial:
            notes = {f"No bound is given, as none was found for row {row + 1}.": None}
            break
        bounds[row] = search.bound.value
        notes |= dict.fromkeys(assumptions(search.bound, search.problem))
        notes |= dict.fromkeys([_OPEN] * (not search.finished))
    found = [bounds.get(row, -math.inf) for row in alike]
    for row, (flow, bound) in enumerate(zip(run, found, strict=True)):
        merit, ports = period.score(row, flow), period.opf.ports
        value, size = merit.value / period.weights[row], ports.total_size * ports.circuit.kva
        if not merit.excess and bound > value + request.gap * abs(value) + NOTHING * size:
            return none(f"that of row {row + 1} came out above a confirmed run")
    return FreeDispatch(found, list(notes))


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
            devices[k] = (
                replace(device, step_settings=shares.tolist()) if len(shares) > len(own) else device
            )
    for plant in controls.curves.devices:
        for k in plant:
            devices[k] = replace(devices[k], curtailable=True)
    return net.replace(branches=branches, devices=devices, controls=())
