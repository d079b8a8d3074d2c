"""A result or a schedule as HTML. Every text that comes from a user is escaped."""

import base64
import re
import warnings
from collections.abc import Iterator
from html import escape
from typing import TYPE_CHECKING, Any, TypeAlias

import pandas as pd

from opfrelax.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from opfrelax.result import PowerFlow
    from opfrelax.scheduling.result import Schedule

Facts: TypeAlias = list[tuple[str, str]]

_REPORT_ROWS, _OPEN_ROWS, _SUMMARY_ROWS = 500, 20, 10
_UNITS = {"loss": "kW of loss", "cost": "cost per hour"}
_SCHEDULE_UNITS = {"flatten": "kW²", "loss": "kWh of loss", "cost": "in cost"}
_UNSHOWABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\ud800-\udfff]")
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2, summary { font-size: 1.1rem; font-weight: 600; margin: 1.6rem 0 .4rem }
summary { cursor: pointer } img { max-width: 100% } .rows { overflow-x: auto }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e4e4e4 }
.rows table { font-size: .87rem; white-space: nowrap; text-align: right }
"""


def html_summary(result: "PowerFlow | Schedule") -> str:
    """A fragment without pictures, for a notebook."""
    parts = _overview(result)
    for title, table in _decisions(result):
        parts.append(_details(title, table, _SUMMARY_ROWS, unfolded=False))
    return "\n".join(["<div>", *parts, "</div>"])


def html_report(result: "PowerFlow | Schedule") -> str:
    """One page that needs no other file, no script and no connection."""
    overview, title = _overview(result), _text(_title(result))
    tables = [*_decisions(result), *_details_of_point(result)]
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *overview,
            *(_picture(heading, ax) for heading, ax in _pictures(result)),
            *(_details(name, t, _REPORT_ROWS, unfolded=len(t) <= _OPEN_ROWS) for name, t in tables),
            "</body>\n</html>\n",
        ]
    )


def _text(value: object) -> str:
    return escape(_UNSHOWABLE.sub(lambda match: ascii(match[0])[1:-1], str(value)))


def _is_schedule(result: Any) -> bool:
    return hasattr(result, "slots")


def _title(result: Any) -> str:
    if _is_schedule(result):
        return "Schedule"
    kind = "Optimal power flow" if hasattr(result, "status") else "Power flow"
    return f"{kind}: {result.network.name}" if result.network else kind


def _overview(result: Any) -> list[str]:
    if not hasattr(result, "notes") or not (_is_schedule(result) or hasattr(result, "loss_kw")):
        raise InputError(f"expected a result or a schedule, not a {type(result).__name__}")
    facts = _verdict(result) if hasattr(result, "status") else []
    facts += _load_facts(result) if _is_schedule(result) else _point_facts(result)
    left = 'style="text-align: left"'  # notebooks align cells to the right
    rows = (
        f"<tr><th {left}>{label}</th><td {left}>{_text(text)}</td></tr>" for label, text in facts
    )
    parts = [f"<table>{''.join(rows)}</table>"]
    if message := getattr(result, "message", ""):
        parts.append(f"<p>{_text(message)}</p>")
    if result.notes:
        parts.append(f"<ul>{''.join(f'<li>{_text(note)}</li>' for note in result.notes)}</ul>")
    return parts


def _verdict(result: Any) -> Facts:
    unit = (_SCHEDULE_UNITS if _is_schedule(result) else _UNITS)[result.minimised]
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


def _load_facts(schedule: Any) -> Facts:
    if schedule.slots.empty:
        return []
    total, base = (schedule.slots[column].max() for column in ("total_kw", "base_kw"))
    return [
        ("Requests", f"{len(schedule.requests):,}, over {len(schedule.slots):,} slots"),
        ("Peak", f"{total:.7g} kW; the base load's is {base:.7g} kW"),
    ]


def _decisions(result: Any) -> list[tuple[str, pd.DataFrame]]:
    met = getattr(result, "objective", None) is not None
    tables = [("Requests", result.requests.reset_index())] if _is_schedule(result) else []
    tables += [
        ("Set-points", result.devices),
        ("Taps", getattr(result, "taps", None)),
        ("Binding limits" if met else "Limits that cannot be met", getattr(result, "limits", None)),
    ]
    return [(title, table) for title, table in tables if table is not None and len(table)]


def _details_of_point(result: Any) -> list[tuple[str, pd.DataFrame]]:
    """Where a table will be cut short, the rows of most interest come first."""
    if _is_schedule(result):
        tables = [("Slots", result.slots.reset_index()), ("Batteries", result.batteries)]
    else:
        buses, branches = result.buses, result.branches
        tables = [("Sources", result.sources), ("Buses", buses), ("Branches", branches)]
        if len(buses) > _REPORT_ROWS:
            live = buses[buses["vm_pu"] >= result.vmin_pu]
            ranked = live.sort_values("vm_pu", key=lambda pu: -(pu - 1).abs())
            tables[1] = "Buses, furthest from 1 pu first", ranked
        if len(branches) > _REPORT_ROWS:
            ranked = branches.sort_values(["loading", "loss_kw"], ascending=False)
            tables[2] = "Branches, by loading and then loss", ranked
    return [(title, table) for title, table in tables if len(table)]


def _details(title: str, table: pd.DataFrame, most: int, unfolded: bool) -> str:
    shown = table.head(most).dropna(axis=1, how="all")
    head = "".join(f"<th>{_text(column)}</th>" for column in shown.columns)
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
    return f"{value + 0:.6g}" if isinstance(value, float) else _text(value)


def _pictures(result: Any) -> Iterator[tuple[str, "Axes"]]:
    from opfrelax import plot

    if _is_schedule(result):
        if len(result.slots):
            yield "Load", plot.load_profile(result)
    elif len(result.buses):
        yield "Voltage profile", plot.voltage_profile(result)
        yield "Voltage", plot.feeder(result, "voltage")
        yield "Loading", plot.feeder(result, "loading")
        if "rank_ratio" in result.branches and result.branches["rank_ratio"].notna().any():
            yield "Rank ratio", plot.feeder(result, "rank_ratio")
    history = getattr(result, "history", ())
    if len(history) > 1 and result.objective is not None:
        yield "Convergence", plot.convergence(result)


def _picture(heading: str, ax: "Axes") -> str:
    from opfrelax.plot._canvas import png

    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not")  # a bus's name
        image = base64.b64encode(png(ax.figure)).decode()
    return f'<h2>{heading}</h2>\n<img alt="{heading}" src="data:image/png;base64,{image}">'
