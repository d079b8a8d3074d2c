"""The HTML that a notebook shows of a result or a schedule, and that the report builds on.

Every user's text is escaped.
"""

import re
from collections.abc import Sequence
from html import escape
from typing import Any

import pandas as pd

from opfrelax import _facts
from opfrelax._limit_words import with_limits_in_words
from opfrelax._words import figure, ratio
from opfrelax.errors import InputError

_SUMMARY_ROWS = 10
_PROSE = 60  # characters, past which a cell is a message, and may wrap
_UNSHOWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_LEFT = 'style="text-align: left"'  # notebooks align cells to the right


def html_summary(result: Any) -> str:
    """A fragment without pictures, for a notebook."""
    parts = [*comparison(result), fact_table(all_facts(result)), bullets(result.notes)]
    tables = [*_facts.decisions(result), *_facts.limit_tables(result)]
    tables += [("Set-points", result.devices)] if len(result.devices) else []
    parts += [folding_table(title, table, _SUMMARY_ROWS, unfolded=False) for title, table in tables]
    return "\n".join(["<div>", *parts, "</div>"])


def escaped(value: object) -> str:
    return escape(_UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], str(value)))


def paragraph(text: str) -> str:
    return f"<p>{escaped(text)}</p>" if text else ""


def bullets(texts: Sequence[str]) -> str:
    return f"<ul>{''.join(f'<li>{escaped(text)}</li>' for text in texts)}</ul>" if texts else ""


def comparison(result: Any) -> list[str]:
    """The message, and the figures before and after."""
    is_result = _facts.is_schedule(result) or hasattr(result, "loss_kw")
    if not (is_result and hasattr(result, "notes")):
        raise InputError(f"expected a result or a schedule, not a {type(result).__name__}")
    parts = [paragraph(getattr(result, "message", ""))]
    if len(table := _facts.before_and_after(result)):
        head = "".join(f"<th>{column}</th>" for column in ("", *table.columns))
        rows = "".join(
            f"<tr><th {_LEFT}>{label}</th>{''.join(f'<td>{cell}</td>' for cell in cells)}</tr>"
            for label, *cells in table.itertuples()
        )
        parts.append(f'<table class="compared"><tr>{head}</tr>{rows}</table>')
    return [*parts, paragraph(_facts.remarks(result))]


def all_facts(result: Any) -> _facts.Facts:
    facts = _facts.verdict(result)
    if (exact := getattr(result, "exact", None)) is not None:
        verdict = "exact" if exact else "not an operating point"
        facts.append(("Relaxation", f"{verdict} (rank ratio {ratio(result.rank_ratio)})"))
    return facts + (_facts.load_facts if _facts.is_schedule(result) else _facts.point_facts)(result)


def fact_table(facts: _facts.Facts) -> str:
    rows = (
        f"<tr><th {_LEFT}>{escaped(label)}</th><td {_LEFT}>{escaped(text)}</td></tr>"
        for label, text in facts
    )
    return f"<table>{''.join(rows)}</table>"


def folding_table(title: str, table: pd.DataFrame, most: int, unfolded: bool) -> str:
    shown = with_limits_in_words(table.head(most)).dropna(axis=1, how="all")
    head = "".join(f"<th>{escaped(column)}</th>" for column in shown.columns)
    body = "\n".join(
        f"<tr>{''.join(map(_cell, row))}</tr>" for row in shown.itertuples(index=False)
    )
    count = f"{most:,} of {len(table):,}" if len(table) > most else f"{len(table):,}"
    return (
        f"<details{' open' * unfolded}><summary>{title} ({count})</summary>\n"
        f'<div class="rows"><table><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div></details>"
    )


def _cell(value: Any) -> str:
    if pd.isna(value):
        return "<td></td>"
    text = figure(value) if isinstance(value, float) else escaped(value)
    return f'<td class="prose">{text}</td>' if len(text) > _PROSE else f"<td>{text}</td>"
