"""Counts, lists and figures, as notes and messages say them."""

import math
from collections.abc import Collection, Sequence
from decimal import Decimal


def counted(count: int, one: str, several: str = "") -> str:
    """As in "1 bus is" and "2 buses are". By default the plural adds an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def listed(items: Sequence[str], most: int = 5, last: str = " and ") -> str:
    """As in "a, b and c", with `last` before the last; past `most` items, "a, b and 7 more"."""
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most:,} more"
    return last.join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def figure(value: float, digits: int = 6, decimals: int = 6) -> str:
    """To so many significant digits, with no exponent. Rounding noise past `decimals` is 0."""
    if not math.isfinite(value):
        return str(value)
    return format(Decimal(f"{round(value, decimals) + 0.0:.{digits}g}"), "f")


def gap_in_percent(gap: float) -> str:
    """As in "0.42%" and "under 0.0001%"."""
    return "under 0.0001%" if abs(gap) < 1e-6 else f"{figure(100 * gap, 3)}%"


def ratio(value: float) -> str:
    """As in "0.9" and "under 0.000001"."""
    return "under 0.000001" if value < 1e-6 else figure(value, 2, 7)


def closeness(gap: float, optimal: bool, subject: str) -> str:
    """The sentence on how good an answer is. `subject` is as in "They are"."""
    verdict = "optimal" if optimal else "not proved optimal"
    return f"{subject} {verdict}: the gap to the lower bound is {gap_in_percent(gap)}."


def as_spelled(word: str, names: Collection[str]) -> str:
    """Return the one name that a word means, or else the word.

    OpenDSS's names have no case, and its users often leave out their class.
    """
    if word in names or not isinstance(word, str):
        return word
    meant = [n for n in names if word.lower() in (n.lower(), n.lower().partition(".")[2])]
    return meant[0] if len(meant) == 1 else word


_OBJECTIVES = {
    "loss": "Loss (kW)",
    "cost": "Cost per hour",
    "curtailment": "Solar curtailed (kW)",
    "supply": "Supply (kW)",
    "shed": "Load shed (kW)",
    "custom": "Objective",
}


def objective_label(minimised: str, fairness: str | None) -> str:
    """Return what an objective measures, with its unit, as for an axis."""
    return "Worst share" if fairness == "max-min" else _OBJECTIVES[minimised]
