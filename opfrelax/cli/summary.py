"""A result as text for a person."""

import re
import textwrap
from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from opfrelax._limit_words import with_limits_in_words
from opfrelax._words import counted, figure, ratio

if TYPE_CHECKING:
    from opfrelax.network.model import Network

_MOST_ROWS = 20
_COMPARED = ("Loss", "Source")  # facts that the table of before and after has too
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def paragraph(text: str, indent: str = "") -> str:
    hang = " " * len(indent)
    return textwrap.fill(
        text, 96, initial_indent=indent, subsequent_indent=hang, break_on_hyphens=False
    )


def summary(net: "Network", result: Any) -> str:
    from opfrelax import _facts  # loads pandas

    facts = [network_fact(net), *_facts.verdict(result)]
    for label, field in (("Rank ratio", "rank_ratio"), ("  of loads", "load_rank_ratio")):
        if (value := getattr(result, field, None)) is not None:
            facts.append((label, ratio(value)))
    compared = _facts.before_and_after(result)
    facts += [f for f in _facts.point_facts(result) if compared.empty or f[0] not in _COMPARED]
    facts.append(("Time", f"{sum(result.seconds.values()):.2f} s"))
    parts = [fact_lines(facts)]
    if hasattr(result, "status"):
        parts += [
            "" if compared.empty else compared.to_string(),
            paragraph(f"{result.message} {_facts.remarks(result)}"),
            *(table(title, rows) for title, rows in _facts.decisions(result)),
            table("Set-points", result.devices.drop(columns="type")),
            *(
                table(title, rows, 5 if rows is result.broken_as_found else _MOST_ROWS)
                for title, rows in _facts.limit_tables(result)
            ),
            "No limit binds." * (result.objective is not None and result.limits.empty),
        ]
    return page(parts, result.notes)


def page(parts: Iterable[str], notes: Iterable[str]) -> str:
    """The parts that are not empty, and then the notes."""
    noted = "\n".join(paragraph(note, "Note: ") for note in notes)
    return printable("\n\n".join(filter(None, [*parts, noted])))


def network_fact(net: "Network") -> tuple[str, str]:
    return "Network", f"{net.name} ({net.kind}, {counted(len(net.buses), 'bus', 'buses')})"


def fact_lines(facts: list[tuple[str, str]]) -> str:
    width = max(len(label) for label, _ in facts)
    return "\n".join(f"{label:{width}}  {text}" for label, text in facts)


def table(title: str, frame: Any, most: int = _MOST_ROWS) -> str:
    if frame.empty:
        return ""
    shown = with_limits_in_words(frame.head(most)).dropna(axis=1, how="all")
    if "violation" in shown and not shown["violation"].any():
        shown = shown.drop(columns="violation")
    text = shown.to_string(index=False, na_rep="", float_format=figure)
    more = len(frame) - most
    rest = f"\n  and {more:,} more; --out DIR writes them all" if more > 0 else ""
    return f"{title}\n{textwrap.indent(text, '  ')}{rest}"
