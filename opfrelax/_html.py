"""The HTML that a notebook shows of a result or a schedule, and that the report builds on.

Results call this module, so it knows them only by their fields. Every user's text is escaped.
"""

import re
from html import escape
from typing import Any, TypeAlias

import pandas as pd

from opfrelax._words import counted
from opfrelax.errors import InputError

Facts: TypeAlias = list[tuple[str, str]]

_SUMMARY_ROWS = 10
_UNITS = {
    "loss": "kW of loss",
    "cost": "cost per hour",
    "curtailment": "kW of solar curtailed",
    "supply": "kW from the sources",
    "custom": "in its own units",
}
_SCHEDULE_UNITS = {"flatten": "kW²", "loss": "kWh of loss", "cost": "in cost"}
_UNSHOWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")


def html_summary(result: Any) -> str:
    """A fragment without pictures, for a notebook."""
    parts = overview(result)
    for title, table in decisions(result):
        parts.append(folding_table(title, table, _SUMMARY_ROWS, unfolded=False))
    return "\n".join(["<div>", *parts, "</div>"])


def escaped(value: object) -> str:
    return escape(_UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], str(value)))


def is_schedule(result: Any) -> bool:
    return hasattr(result, "slots")


def overview(result: Any) -> list[str]:
    if not hasattr(result, "notes") or not (is_schedule(result) or hasattr(result, "loss_kw")):
        raise InputError(f"expected a result or a schedule, not a {type(result).__name__}")
    facts = _verdict(result) if hasattr(result, "status") else []
    facts += _load_facts(result) if is_schedule(result) else _point_facts(result)
    facts += before_and_after(result)
    left = 'style="text-align: left"'  # notebooks align cells to the right
    rows = (
        f"<tr><th {left}>{label}</th><td {left}>{escaped(text)}</td></tr>" for label, text in facts
    )
    parts = [f"<table>{''.join(rows)}</table>"]
    if message := getattr(result, "message", ""):
        parts.append(f"<p>{escaped(message)}</p>")
    if result.notes:
        parts.append(f"<ul>{''.join(f'<li>{escaped(note)}</li>' for note in result.notes)}</ul>")
    return parts


def _verdict(result: Any) -> Facts:
    unit = (_SCHEDULE_UNITS if is_schedule(result) else _UNITS)[result.minimised]
    scope = " (on OPF-m)" * (getattr(result, "bounds", "") == "OPF-m")
    facts = [("Status", f"{result.status} (by {result.method})")]
    for label, field, form, tail in (
        ("Objective", "objective", ".8g", f" {unit}"),
        ("Lower bound", "lower_bound", ".8g", scope),
        ("Gap", "gap", ".1e", ""),
        ("Rank ratio", "rank_ratio", ".1e", ""),
    ):
        if (value := getattr(result, field, None)) is not None:
            facts.append((label, format(value, form) + tail))
    return facts


def _point_facts(result: Any) -> Facts:
    if result.buses.empty:
        return []
    facts = [("Loss", f"{result.loss_kw:.7g} kW"), ("Source", f"{result.source_kw:.7g} kW")]
    if curtailed := getattr(result, "curtailed_kw", None):
        facts.append(("Curtailed", f"{curtailed:.7g} kW of solar"))
    for label, pu in (("Lowest voltage", result.vmin_pu), ("Highest voltage", result.vmax_pu)):
        node = result.buses.iloc[(result.buses["vm_pu"] - pu).abs().argmin()]
        facts.append((label, f"{pu:.4f} pu at {node['bus']}.{node['phase']}"))
    return facts


def before_and_after(result: Any) -> Facts:
    """How the network stood, and what the set-points gain."""
    if (found := getattr(result, "as_found", None)) is None:
        return []
    if found.loss_kw is None:
        return [("As found", "no power flow exists")]
    unit, broken = _UNITS[result.minimised], len(result.broken_as_found)
    stood = [f"{found.objective:.7g} {unit}"] if found.objective is not None else []
    stood.append(f"{found.vmin_pu:.4f} to {found.vmax_pu:.4f} pu")
    stood.append(f"{counted(broken, 'limit')} broken" if broken else "within every limit")
    facts = [("As found", ", ".join(stood))]
    if result.objective is not None and found.objective is not None:
        gain = found.objective - result.objective
        share = f" ({abs(gain / found.objective):.2%})" if found.objective else ""
        amount = f"{abs(gain):.5g} {unit}{share} {'less' if gain > 0 else 'more'}"
        same = abs(gain) <= 1e-9 * abs(found.objective)
        facts.append(("Gained", "nothing in the objective" if same else amount))
    return facts


def _load_facts(schedule: Any) -> Facts:
    if schedule.slots.empty:
        return []
    total, base = (schedule.slots[column].max() for column in ("total_kw", "base_kw"))
    return [
        ("Requests", f"{len(schedule.requests):,}, over {len(schedule.slots):,} slots"),
        ("Peak", f"{total:.7g} kW; the base load's is {base:.7g} kW"),
    ]


def decisions(result: Any) -> list[tuple[str, pd.DataFrame]]:
    met = getattr(result, "objective", None) is not None
    tables = [("Requests", result.requests.reset_index())] if is_schedule(result) else []
    tables += [
        ("Set-points", result.devices),
        ("Taps", getattr(result, "taps", None)),
        ("Switches", getattr(result, "switches", None)),
        (
            "Changed settings" if met else "Changes for the least violation",
            getattr(result, "changes", None),
        ),
        ("Limits broken as found", getattr(result, "broken_as_found", None)),
        ("Binding limits" if met else "Limits that cannot be met", getattr(result, "limits", None)),
    ]
    return [(title, table) for title, table in tables if table is not None and len(table)]


def folding_table(title: str, table: pd.DataFrame, most: int, unfolded: bool) -> str:
    shown = table.head(most).dropna(axis=1, how="all")
    head = "".join(f"<th>{escaped(column)}</th>" for column in shown.columns)
    body = "\n".join(
        f"<tr>{''.join(f'<td>{_cell(value)}</td>' for value in row)}</tr>"
        for row in shown.itertuples(index=False)
    )
    count = f"{most:,} of {len(table):,}" if len(table) > most else f"{len(table):,}"
    return (
        f"<details{' open' * unfolded}><summary>{title} ({count})</summary>\n"
        f'<div class="rows"><table><thead><tr>{head}</tr></thead>\n'
        f"<tbody>{body}</tbody></table></div></details>"
    )


def _cell(value: Any) -> str:
    if pd.isna(value):
        return ""
    return f"{value + 0:.6g}" if isinstance(value, float) else escaped(value)
