"""Turns runs and verdicts into rows, and finds where opfrelax loses."""

from dataclasses import dataclass

from benchmarks.peers.judging import Verdict
from benchmarks.peers.running import Run

SAME = 1e-6  # objectives this close, relatively, are a tie
MEASURES = {"cold": "first call", "warm": "second call", "megabytes": "memory"}


@dataclass(frozen=True)
class Entry:
    tool: str
    run: Run
    verdict: Verdict | None

    @property
    def valid(self):
        return self.verdict is not None and not self.verdict.broken


def header(objective):
    measured = ["first call, s", "second call, s", "peak MB", f"judged {objective}", "above ours"]
    return ["network", "tool", *measured, "limits", "proof", "we lose on"]


def rows(name, entries):
    """The first entry is opfrelax's."""
    ours = entries[0]
    for entry in entries:
        lost = ", ".join(losses(ours, entry))
        yield name, entry.tool, *_cells(entry, entries), f"**{lost}**" if lost else ""


def losses(ours, peer):
    if not peer.valid:
        return []
    if not ours.valid:
        return ["finding a point"]
    pairs = {word: (getattr(ours.run, k), getattr(peer.run, k)) for k, word in MEASURES.items()}
    lost = [word for word, (we, they) in pairs.items() if we and they and we > they]
    return lost + ["objective"] * bool(_above(peer, ours) < -SAME)


def _above(entry, ours):
    return (entry.verdict.objective - ours.verdict.objective) / abs(ours.verdict.objective)


def _cells(entry, entries):
    run, verdict, ours = entry.run, entry.verdict, entries[0]
    measured = [_shown(run.cold, ".2f"), _shown(run.warm, ".3f"), _shown(run.megabytes, ".0f")]
    if verdict is None:
        return *measured, "failed: " + run.failure.replace("|", "/"), "", "", ""
    above = f"{_above(entry, ours):+.1e}" if ours.verdict and entry is not ours else ""
    broken = ", ".join(f"{kind} by {excess:.1e}" for kind, excess in verdict.broken.items())
    limits = f"**broken**: {broken}" if broken else "kept"
    return *measured, f"{verdict.objective:.5f}", above, limits, _proof(entry, entries)


def _proof(entry, entries):
    """A bound must lie under every judged point that keeps the limits, whoever found it."""
    answer = entry.run.answer
    if answer.bound is None:
        return "none"
    least = min((each.verdict.objective for each in entries if each.valid), default=answer.bound)
    if answer.bound - least > SAME * abs(least):
        return f"**false**: {answer.bound:.5f} is above a judged point"
    return "optimal" if answer.optimal else f"≥ {answer.bound:.5f}"


def _shown(value, form):
    return "" if value is None else format(value, form)
