"""Numbers as people spell them, with decimal points or commas and marks between thousands."""

import math
import re
from collections.abc import Callable, Iterable

_NO_VALUE = {"", "na", "n/a", "nan", "null", "none", "#n/a", "-"}
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}([.,])\d{3}")  # a decimal, or thousands


class Ambiguous(ValueError):
    """A cell could be read in two ways."""


def _number_pattern(decimal: str, groups: str) -> re.Pattern[str]:
    whole = rf"(?:[1-9]\d{{0,2}}(?:[{groups} '’]\d{{3}})+|\d+)"
    return re.compile(rf"[+-]?(?:{whole}(?:[{decimal}]\d*)?|[{decimal}]\d+)(?:[eE][+-]?\d+)?")


_NUMBER = {".": _number_pattern(".", ","), ",": _number_pattern(",", ".")}


def parse_number(text: str, decimal_mark: Callable[[str], str]) -> float:
    """NaN for no value; a ValueError gives the cause, as in "is not a number".

    For a cell like 1,234, `decimal_mark` is given the mark seen, and returns the decimal mark, or
    nothing if in doubt.
    """
    text = _plain(text)
    if text.lower() in _NO_VALUE:
        return math.nan
    if text.lower().lstrip("+-") in ("inf", "infinity"):
        return -math.inf if text[0] == "-" else math.inf
    either = _EITHER.fullmatch(text)
    for mark in decimal_mark(either[1]) if either else ".,":
        if _NUMBER[mark].fullmatch(text):
            return float(re.sub(rf"[^\deE+\-{mark}]", "", text).replace(",", "."))
    if not either:
        raise ValueError("is not a number")
    whole = text.replace(either[1], "")
    raise Ambiguous(f"could be a decimal or thousands; write {text}0 or {whole}")


def _plain(text: str) -> str:
    """With ordinary digits, spaces and minus signs."""
    return text if text.isascii() else re.sub(r"\s", " ", text).replace("−", "-")


def decimal_marks(texts: Iterable[str]) -> set[str]:
    """The decimal marks that these cells leave in no doubt."""
    fits = ([m for m in ".," if _NUMBER[m].fullmatch(t)] for t in map(_plain, texts))
    return {marks[0] for marks in fits if len(marks) == 1}
