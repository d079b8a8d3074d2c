"""Lets the regulators and banks move until none wants to, in the order of OpenDSS's static mode.

After each power flow every control that wants to move joins a queue with its delay, and any that no
longer does leaves it. Those with the least delay then move together.
"""

from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TypeAlias

from opfrelax._words import listed
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import (
    TOLERANCE,
    ControlledFlow,
    ControlState,
    LocalControls,
    Scenario,
)
from opfrelax.powerflow.controls.regulators import Move

Entry: TypeAlias = tuple[str, int]  # a field of the state, and a place in it
FOR_MOVES = 1e-6  # pu: enough to choose a move, where a step is thousands of times that
_MOST_ROUNDS = 2000


class Hunting(ConvergenceError):
    """Controls undo each other's moves, or their own, for ever."""


def settle(
    controls: LocalControls,
    scenario: Scenario | None = None,
    state: ControlState | None = None,
    near: ControlledFlow | None = None,
    tolerance: float = TOLERANCE,
    still: Entry | None = None,
) -> ControlledFlow:
    """The flow at which the controls come to rest, from `state`, or else from that of `near`.

    By default they start as found. The entry `still` does not move. Raises `Hunting`.
    """
    scenario = scenario or controls.scenario()
    state = state or (near.state if near else controls.as_found)
    queue: dict[Entry, Move] = {}
    opened: frozenset[int] = frozenset()
    moves: list[tuple[str, float]] = []
    seen: dict[object, int] = {}
    rough = max(tolerance, FOR_MOVES) if controls.regulators or controls.banks else tolerance
    while len(seen) < _MOST_ROUNDS:
        near = controls.solve(scenario, state, near, rough)
        waiting = _queued(near, queue, opened, still)
        if not waiting and rough > tolerance:
            near = controls.solve(scenario, state, near, tolerance)
            waiting = _queued(near, queue, opened, still)
        if not (queue := waiting):
            return replace(near, moves=moves) if moves else near
        if (key := (state, opened, frozenset(queue.items()))) in seen:
            moves = moves[seen[key] :]
            break
        seen[key], first = len(moves), min(move.delay for move in queue.values())
        for name, k in [entry for entry, move in queue.items() if move.delay == first]:
            state = state.moved(name, k, to := queue.pop((name, k)).to)
            mover = controls.banks[k] if name == "settings" else controls.regulators[k]
            moves.append((mover.control.name, to))
            if name == "settings" and len(controls.banks[k].levels) == 2 and not to:
                opened |= {k}
    names = listed(list(dict.fromkeys(repr(name) for name, _ in moves)), 12)
    raise Hunting(
        f"the controls hunt, and never settle: {names} would keep moving. "
        "Widen the band, or the gap between on and off"
    )


def _queued(
    flow: ControlledFlow, queue: dict[Entry, Move], opened: frozenset[int], still: Entry | None
) -> dict[Entry, Move]:
    """The queue after this flow. A control that is waiting already keeps its place."""
    wanted = wishes(flow, opened)
    for (name, k), move in queue.items():
        if (name, k) in wanted:
            wanted[name, k] = Move(move.delay, wanted[name, k].to)
        elif name == "settings":  # OpenDSS does not call off the step of a bank that is partly on
            bank = flow.controls.banks[k]
            if bank.control.senses != "voltage" and 0 < flow.state.settings[k] < bank.levels[-1]:
                wanted[name, k] = move
    if still:
        wanted.pop(still, None)
    return wanted


def wishes(flow: ControlledFlow, opened: frozenset[int] = frozenset()) -> dict[Entry, Move]:
    """The moves that the controls would make; none at rest. Banks `opened` have just gone off."""
    wanted: dict[Entry, Move] = {}
    readings, state = flow.readings, flow.state
    for k, regulator in enumerate(flow.controls.regulators):
        if regulator.reverses and regulator.turns(readings, state.in_reverse[k]):
            wanted["in_reverse", k] = Move(regulator.control.reverse_delay, not state.in_reverse[k])
        if move := regulator.move(readings, state.taps[k], state.in_reverse[k]):
            wanted["taps", k] = move
    for k, bank in enumerate(flow.controls.banks):
        if wish := bank.wish(readings, state.settings[k], flow.scenario.hour):
            to = bank.stepped(state.settings[k], wish)
            wanted["settings", k] = Move(bank.delay(wish, k in opened), to)
    return wanted


def resting_states(start: ControlledFlow, tolerance: float = TOLERANCE) -> Iterator[ControlledFlow]:
    """`start`, which is at rest, and then the other states that the controls could rest in.

    Each is found by moving one tap or bank of another by a step, and letting the rest settle. The
    nearest come first. There may be millions, and one that no such walk reaches is missed.
    """
    controls, scenario = start.controls, start.scenario
    found, tried, frontier = {start.state}, {start.state}, deque([start])
    yield start
    while frontier:
        near = frontier.popleft()
        for entry, state in _neighbours(controls, near.state):
            if state in tried:
                continue
            tried.add(state)
            with suppress(ConvergenceError):
                flow = settle(controls, scenario, state, near, FOR_MOVES, still=entry)
                if flow.state in found:
                    continue
                if (flow := settle(controls, scenario, None, flow, tolerance)).state not in found:
                    found.add(flow.state)
                    tried.add(flow.state)
                    frontier.append(flow)
                    yield flow


def _neighbours(
    controls: LocalControls, state: ControlState
) -> Iterator[tuple[Entry, ControlState]]:
    for step in (1, -1):
        for k, regulator in enumerate(controls.regulators):
            yield ("taps", k), state.moved("taps", k, regulator.stepped(state.taps[k], step))
        for k, bank in enumerate(controls.banks):
            yield ("settings", k), state.moved("settings", k, bank.stepped(state.settings[k], step))
    for k, regulator in enumerate(controls.regulators):
        if regulator.reverses:
            yield ("in_reverse", k), state.moved("in_reverse", k, not state.in_reverse[k])
