"""Mistakes on which the engine would crash the process instead of reporting an error."""

import re
from collections.abc import Iterator

from opfrelax.errors import InputError
from opfrelax.io.opendss.engine import Engine
from opfrelax.io.opendss.syntax import Parameter

_RANGES = {"windings": (2, 8), "npts": (0, 10**8)}
# Each begins with its word, which makes the search quick.
_COUNTS = {
    name: re.compile(rf"""{name}(?<!\w{name})\s*=\s*["'(\[]?\s*(-?\d{{1,30}})\b""")
    for name in _RANGES
}
_MOST_FUSE_PHASES = 6


def check_counts(lower: str) -> None:
    """Of a statement in lower case."""
    if "windings" not in lower and "npts" not in lower:  # as in nearly all
        return
    for name, (low, high) in _RANGES.items():
        for count in _COUNTS[name].findall(lower.partition("!")[0]):
            if not low <= int(count) <= high:
                raise InputError(f"{name} must be from {low} to {high}, not {count}")


def fuse_action(action: str) -> Iterator[Parameter]:
    """The same by `state`: `action` writes past the end of an array."""
    state = "open" if action[:1].lower() in ("o", "t") else "closed"
    yield Parameter("state", f"[{' '.join([state] * _MOST_FUSE_PHASES)}]")


def check_meters(engine: Engine) -> None:
    """Call before a solve. A meter that was given no element sits on a default bus of its own."""
    for meter in engine.current_elements("energymeter", "monitor"):
        if meter.buses == [f"{meter.name.partition('.')[2]}_1"]:
            raise InputError(f"{meter.name} does not name the element that it measures")
