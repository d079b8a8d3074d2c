"""A budget that is spent by looking at it, so that a solve stops at the same place everywhere."""

from itertools import count

from opfrelax.search import clock
from opfrelax.search.clock import Clock


def stopped(monkeypatch):
    """No time passes, so no budget ends a search."""
    monkeypatch.setattr(clock, "perf_counter", lambda: 0.0)


def ticking(monkeypatch, seconds):
    """Each look at the budget takes that long. Returns the counter of looks."""
    looks = count(1)
    monkeypatch.setattr(Clock, "left", property(lambda own: own.budget - seconds * next(looks)))
    return looks
