"""Searches taps: linearise in them, round by a small integer program, and polish."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.network.components import Branch, Bus, Line, Regulator, Switch, Transformer, TwoPort
from opfrelax.network.model import Network
from opfrelax.network.wiring import series_nodes
from opfrelax.powerflow.flow import Flow
from opfrelax.solving.clock import log
from opfrelax.solving.methods import Request
from opfrelax.solving.search import Search

_FIRST_REACH = 4  # steps that a tap may move on the word of the linear model
_MOST_SOLVES = 60
_MOST_DEVICES = 24  # ports in the linear model; each takes two power flows


@dataclass(frozen=True)
class Tap:
    name: str
    positions: Array
    now: float

    def nearest(self, tap: float) -> int:
        return int(abs(self.positions - tap).argmin())


def find_taps(net: Network) -> list[Tap]:
    taps = []
    for part in net.branches:
        if not isinstance(part, Switch) and part.tap_range:
            low, high, steps = part.tap_range
            taps.append(Tap(part.name, np.linspace(low, high, steps + 1).round(12), _tap_of(part)))
    return taps


def _tap_of(part: Any) -> Any:
    if isinstance(part, Transformer):
        return part.windings[1].tap
    return part.taps if isinstance(part, Regulator) else part.tap


def with_taps(net: Network, taps: Mapping[str, float]) -> Network:
    buses = {bus.name: bus for bus in net.buses}
    return net.replace(
        branches=[_at_tap(b, taps[b.name], buses) if b.name in taps else b for b in net.branches]
    )


def _at_tap(part: Any, tap: float, buses: Mapping[str, Bus]) -> Branch:
    """Moving a tap puts an ideal transformer of ratio new / old at its side of the branch."""
    if isinstance(part, Regulator):
        return replace(part, taps=tap)
    if isinstance(part, Transformer):
        first, second, *rest = part.windings
        return replace(part, windings=(first, replace(second, tap=tap), *rest))
    gain, y = tap / part.tap, np.asarray(part.y_siemens)
    if isinstance(part, TwoPort):
        at_from_end = np.arange(len(y)) < len(series_nodes(part, buses)[0])
        scale = np.where(at_from_end == (part.tap_side == "from"), 1 / gain, 1)
        return replace(part, tap=tap, y_siemens=(y * np.outer(scale, scale)).tolist())
    line: Line = part
    if line.tap_side == "from":
        return replace(line, tap=tap, ratio=line.ratio * gain)
    z_ohm, y_siemens = (np.asarray(line.z_ohm) * gain**2).tolist(), (y / gain**2).tolist()
    return replace(line, tap=tap, ratio=line.ratio / gain, z_ohm=z_ohm, y_siemens=y_siemens)


def _named(taps: Sequence[Tap], index: Array) -> dict[str, float]:
    return {tap.name: float(tap.positions[k]) for tap, k in zip(taps, index, strict=True)}


def merit(search: Search) -> tuple[float, float]:
    """The violation first, and then the objective."""
    if search.best:
        return 0.0, search.best.value
    return (
        search.opf.with_soft_limits().value(search.least_violating)
        if search.least_violating
        else np.inf
    ), np.inf


def search_taps(
    taps: Sequence[Tap],
    start: Mapping[str, float] | None,
    solved: Callable[[Mapping[str, float]], Search],
    request: Request,
) -> dict[str, float]:
    """The best taps found, from `start` or from where they stand."""
    here = np.array([tap.nearest(start[tap.name] if start else tap.now) for tap in taps])
    best, seen = solved(_named(taps, here)), {here.tobytes()}

    def improves(index: Array) -> bool:
        nonlocal here, best
        inside = all(0 <= k < len(tap.positions) for tap, k in zip(taps, index, strict=True))
        if not inside or index.tobytes() in seen or len(seen) >= _MOST_SOLVES:
            return False
        seen.add(index.tobytes())
        log.info("trying tap setting %d", len(seen))
        if merit(trial := solved(_named(taps, index))) < merit(best):
            here, best = index, trial
        return best is trial

    unit = np.eye(len(taps), dtype=here.dtype)
    while True:
        step = _linear_model(best, taps, here, request)
        if any(improves(here + step(reach)) for reach in (_FIRST_REACH, 2, 1)):
            continue
        if not any(improves(here + move) for move in (*unit, *-unit)):
            return _named(taps, here)


def _linear_model(
    search: Search, taps: Sequence[Tap], here: Array, request: Request
) -> Callable[[int], Array]:
    """For a given reach, the best whole steps if the objective and the limits stay linear."""
    flow, last = search.best_flow, np.array([len(tap.positions) - 1 for tap in taps])
    if flow is None:
        return lambda reach: np.minimum(reach, last - here)  # no power flow yet: raise the voltage
    base, slopes = _measured(search, flow), []

    def change(at: Search, setpoints: Setpoints) -> Array:
        moved = at.flow_at(setpoints, flow.state)
        return 0 * base if moved is None else _measured(at, moved) - base

    for k in range(len(taps)):
        sign = 1 if here[k] < last[k] else -1
        moved = _named(taps, here + sign * (np.arange(len(taps)) == k))
        other = request.search(with_taps(search.opf.circuit.net, moved), search.clock)
        slopes.append(sign * change(other, flow.setpoints))
    # Reactive devices can make up for a tap: each may go any part of the way to either end.
    r, now = search.opf.ports.ranges, flow.setpoints.device
    for port in np.flatnonzero(np.isfinite(r.q_max - r.q_min) & (r.q_max > r.q_min))[
        :_MOST_DEVICES
    ]:
        for end in (r.q_min[port], r.q_max[port]):
            device = np.where(np.arange(len(now)) == port, now.real + 1j * end, now)
            slopes.append(change(search, replace(flow.setpoints, device=device)))
    slope = np.array(slopes).T
    return lambda reach: _best_steps(
        base, slope, -np.minimum(reach, here), np.minimum(reach, last - here)
    )


def _measured(search: Search, flow: Flow) -> Array:
    """The objective, then the excess beyond each side of each limit."""
    y, rows = search.opf.layout.at(flow), []
    for family in search.opf.limits:
        value = family.measure(flow, y)
        rows += [(value - family.high) / family.size, (family.low - value) / family.size]
    return np.concatenate([[search.opf.value(flow)], *(np.maximum(row, -1) for row in rows)])


def _best_steps(base: Array, slope: Array, least: Array, most: Array) -> Array:
    """The columns are the taps, then the devices. The worst excess is a last, dear variable."""
    devices = slope.shape[1] - len(least)
    low, high = np.append(least, np.zeros(devices)), np.append(most, np.ones(devices))
    near = 1 + np.flatnonzero(base[1:] + abs(slope[1:]) @ np.maximum(-low, high) > 0)
    cost = np.append(slope[0] / max(abs(slope[0]).max(), 1e-300), 1e5)
    rows = LinearConstraint(np.column_stack([slope[near], -np.ones(len(near))]), ub=-base[near])
    found = milp(
        cost,
        constraints=[rows] * bool(len(near)),
        bounds=Bounds(np.append(low, 0), np.append(high, np.inf)),
        integrality=np.arange(len(cost)) < len(least),
        options={"node_limit": 2000},
    )
    return 0 * least if found.x is None else np.round(found.x[: len(least)]).astype(least.dtype)
