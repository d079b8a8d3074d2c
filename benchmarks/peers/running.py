"""Runs a tool in a process of its own. Imports here are light: each tool pays for its own."""

import os
import signal
import sys
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from importlib import import_module
from pathlib import Path
from time import perf_counter

from benchmarks.measure import in_new_process, peak_megabytes, timed

MOST_RUNS = 3
REPEAT_SECONDS = 5  # once a tool has taken this long on a task, it is not run again


@dataclass(frozen=True)
class Task:
    path: Path
    vmin: float | None = None  # None: the file's
    vmax: float | None = None
    objective: str | None = None  # in opfrelax's words. None: the file's costs, or else loss
    in_steps: bool = False  # whether taps and capacitors are to be set


@dataclass(frozen=True)
class Answer:
    setpoints: dict  # (bus, node) -> kVA given; bus names are text, and node is 1 if balanced
    bound: float | None = None  # a proven one
    optimal: bool = False  # whether the tool holds that its bound proves this
    taps: dict = field(default_factory=dict)  # (regulated bus, node) -> ratio
    capacitors: dict = field(default_factory=dict)  # (bus, node) -> 1 for on, 0 for off
    source_pu: float | None = None


@dataclass(frozen=True)
class Run:
    answer: Answer | None = None
    failure: str = ""
    cold: float | None = None
    warm: float | None = None
    megabytes: float | None = None


def run(tool, task, time_limit):
    """The least times over a few fresh processes."""
    runs, started = [], perf_counter()
    while len(runs) < MOST_RUNS and perf_counter() - started < REPEAT_SECONDS:
        runs.append(_guarded(tool, task, time_limit))
        if runs[-1].failure:
            return runs[-1]
    warm = min((each.warm for each in runs if each.warm), default=None)
    return replace(min(runs, key=lambda each: each.cold), warm=warm)


def _guarded(tool, task, time_limit):
    started = perf_counter()
    try:
        return in_new_process(_measure, tool, task, time_limit)
    except BrokenProcessPool:
        late = perf_counter() - started >= time_limit
        return Run(failure=f"no answer in {time_limit} s" if late else "its process died")


def _measure(tool, task, time_limit):
    assert "numpy" not in sys.modules, "the tool would not pay for its imports"
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())  # keeps the tables clean

    def solve():
        signal.alarm(time_limit)  # with no handler this ends the process, even inside a solver
        try:
            return import_module(f"benchmarks.peers.tools.{tool}").solve(task)
        finally:
            signal.alarm(0)

    started = perf_counter()
    try:
        cold, answer = timed(solve)
        megabytes = peak_megabytes()
        warm = timed(solve)[0] if cold < 2 * REPEAT_SECONDS else None
    except Exception as error:
        cause = " ".join(f"{type(error).__name__}: {error}".split())[:120]
        return Run(failure=f"{cause} (after {perf_counter() - started:.1f} s)")
    return Run(answer, cold=cold, warm=warm, megabytes=megabytes)
