"""Mistakes on which the engine would crash the process instead of reporting an error."""

import re

from opfrelax.errors import InputError
from opfrelax.io.opendss.engine import Engine

_COUNT = re.compile(r"""\b(windings|npts)\s*=\s*["'(\[]?\s*(-?\d{1,30})\b""", re.IGNORECASE)
_RANGES = {"windings": (2, 8), "npts": (0, 10**8)}


def check_counts(line: str) -> None:
    for name, count in _COUNT.findall(line.partition("!")[0]):
        low, high = _RANGES[name.lower()]
        if not low <= int(count) <= high:
            raise InputError(f"{name} must be from {low} to {high}, not {count}")


def check_meters(engine: Engine) -> None:
    """Call before a solve. A meter that was given no element sits on a default bus of its own."""
    for kind in ("energymeter", "monitor"):
        for meter in engine.current_elements(kind):
            if meter.buses == [f"{meter.name.partition('.')[2]}_1"]:
                raise InputError(f"{meter.name} does not name the element that it measures")
