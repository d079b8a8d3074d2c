"""A result, a schedule or a study as one HTML page with pictures. Every user's text is escaped."""

import base64
import warnings
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import pandas as pd

from opfrelax import _html, plot
from opfrelax._facts import decisions, is_schedule, limit_tables
from opfrelax._words import counted, figure, gap_in_percent
from opfrelax.plot import _schedule, _study
from opfrelax.plot._canvas import axes, png
from opfrelax.plot._origin import origin

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from opfrelax.network.model import Network
    from opfrelax.result import PowerFlow
    from opfrelax.scheduling.result import Schedule

_REPORT_ROWS, _OPEN_ROWS, _MOST_TAPS = 500, 20, 12
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
  max-width: 62rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { font-size: 1.6rem } h2, summary { font-size: 1.1rem; font-weight: 600; margin: 1.6rem 0 .4rem }
summary { cursor: pointer } img { max-width: 100% } .rows { overflow: auto; max-height: 22rem }
table { border-collapse: collapse; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .6rem; border-bottom: 1px solid #e4e4e4 }
.rows table { font-size: .87rem; white-space: nowrap; text-align: right }
.rows .prose { white-space: normal; text-align: left; min-width: 30rem }
.rows th { position: sticky; top: 0; background: #fff }
.origin { color: #555; font-size: .87rem }
.compared { text-align: right } .compared td { padding-left: 2rem }
.pair { display: grid; grid-template-columns: repeat(auto-fit, minmax(18rem, 1fr)); gap: 1rem }
"""


def html_report(result: "PowerFlow | Schedule", before: "PowerFlow | None" = None) -> str:
    """`before` is the power flow of the network as found, whose map then stands by the result's."""
    lead, facts = _html.comparison(result), _html.fact_table(_html.all_facts(result))
    judged = hasattr(result, "status")
    unmet = judged and getattr(result, "objective", None) is None
    return _page(
        _title(result),
        [
            *(["<h2>Before and after</h2>", *lead] if judged else [facts]),
            *(_table(name, table, unfolded=True) for name, table in decisions(result)),
            *_main_pictures(result, before),
            *(_table(name, table, unfolded=unmet or None) for name, table in limit_tables(result)),
            *_notes(result.notes),
            *(["<h2>The answer and its bound</h2>", facts] if judged else []),
            *(_picture(heading, ax) for heading, ax in _other_pictures(result)),
            *(_table(name, table, unfolded=False) for name, table in _details_of_point(result)),
        ],
    )


def study_report(table: pd.DataFrame, net: "Network | None" = None) -> str:
    """Of a table from `study`, `hosting` or `hosting_capacity`. `net` gives the map."""
    hosting = "hosting_kw" in table
    counts = ", ".join(f"{n:,} {status}" for status, n in table["status"].value_counts().items())
    numbered = table.reset_index(drop=True).rename(index=lambda row: row + 1)
    title = f"Hosting capacity for {table.attrs.get('direction', 'solar')}" if hosting else "Study"
    if table["network"].nunique() == 1:
        title += f": {numbered.pop('network').iloc[0]}"
    numbered.insert(0, "row", numbered.index, allow_duplicates=True)
    if "gap" in numbered:
        numbered["gap"] = numbered["gap"].map(gap_in_percent, na_action="ignore")
    doubtful = numbered[(numbered["status"] != "optimal") & (numbered["message"] != "")]
    parts = [_html.paragraph(f"{counted(len(table), 'row')}: {counts}.")]
    parts += [_html.paragraph(table.attrs.get(name, "")) for name in ("controls", "limits")]
    parts.append(_html.fact_table(list(_extremes(numbered))))
    for column, heading in (("hosting_kw", "Map"), ("firm_kw", "Map of the firm capacity")):
        if net and column in table and table[column].notna().any():
            parts.append(_picture(heading, plot.hosting(net, table, column)))
    if len(doubtful):
        parts.append(_table("Rows that are not proved optimal", doubtful, unfolded=True))
    if hosting and table["hosting_kw"].notna().any():
        parts.append(_picture("The buses with the least room", _study.hosting(table)))
    elif not hosting and table["objective"].notna().any():
        label = table.attrs.get("objective", "Objective")
        objective = _study.by_row(table, {"objective": "Objective"}, label, "Row")
        parts.append(_picture("Objective", objective))
    if not hosting and table["vmin_pu"].notna().any():
        parts.append(_picture("Voltage", _study.voltage_range(table, "Row")))
    if "tap_steps" in table and (
        taps := [c for c in table.columns if c.startswith("tap:")][:_MOST_TAPS]
    ):
        labels = {column: column.removeprefix("tap:") for column in taps}
        parts.append(_picture("Taps", _study.by_row(table, labels, "Tap (pu)", "Row")))
    scales = [name for name in ("load_scale", "solar_size", "solar_scale") if name in table]
    if "relaxation" in table and len(scales) > 1:
        parts.append(_picture("Exactness", plot.exactness(table, scales[0], scales[1])))
    parts += [*_notes(table.attrs.get("notes", ())), _table("All rows", numbered, unfolded=True)]
    return _page(title, parts)


def _extremes(table: pd.DataFrame) -> Iterator[tuple[str, str]]:
    for label, column, pick, unit in (
        ("Least hosting capacity", "hosting_kw", "idxmin", " kW"),
        ("Greatest hosting capacity", "hosting_kw", "idxmax", " kW"),
        ("Least firm capacity", "firm_kw", "idxmin", " kW"),
        ("Greatest objective", "objective", "idxmax", ""),
        ("Greatest loss", "loss_kw", "idxmax", " kW"),
        ("Lowest voltage", "vmin_pu", "idxmin", " pu"),
        ("Highest voltage", "vmax_pu", "idxmax", " pu"),
    ):
        if column in table and table[column].notna().any():
            row = getattr(table[column], pick)()
            bus = f" at bus {table['bus'][row]}" if "hosting_kw" in table else ""
            limit = bus and table["firm_limit" if column == "firm_kw" else "limit"][row]
            least = "at least " if bus and limit == "max_kw" else ""
            yield label, f"{least}{figure(table[column][row], 5)}{unit}{bus}, in row {row:,}"


def _page(title: str, parts: Iterable[str]) -> str:
    """One page that needs no other file, no script and no connection."""
    title = _html.escaped(title)
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            f'<p class="origin">{_html.escaped(origin())}</p>',
            *parts,
            "</body>\n</html>\n",
        ]
    )


def _table(title: str, table: pd.DataFrame, unfolded: bool | None = None) -> str:
    unfolded = len(table) <= _OPEN_ROWS if unfolded is None else unfolded
    return _html.folding_table(title, table, _REPORT_ROWS, unfolded)


def _notes(notes: Iterable[str]) -> list[str]:
    return ["<h2>Notes</h2>", items] if (items := _html.bullets(list(notes))) else []


def _title(result: Any) -> str:
    if is_schedule(result):
        return "Schedule"
    kind = "Optimal power flow" if hasattr(result, "status") else "Power flow"
    return f"{kind}: {result.network.name}" if result.network else kind


def _details_of_point(result: Any) -> list[tuple[str, pd.DataFrame]]:
    """Where a table will be cut short, the rows of most interest come first."""
    if is_schedule(result):
        tables = [("Slots", result.slots.reset_index()), ("Set-points", result.devices)]
        tables.insert(0, ("Periods", result.periods))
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
        tables.insert(0, ("Set-points", result.devices))
    return [(title, table) for title, table in tables if len(table)]


def _main_pictures(result: Any, before: "PowerFlow | None") -> list[str]:
    if is_schedule(result):
        return [_picture(heading, ax) for heading, ax in _schedule.pictures(result)]
    if before is None:
        return [_picture("Voltage", plot.feeder(result))] if len(result.buses) else []
    if result.buses.empty:
        return [_picture("Voltage as found", plot.feeder(before))]
    limits = result.buses[["bus", "phase", "vmin_pu", "vmax_pu"]]  # so that the scales agree
    voltages = before.buses[["bus", "phase", "vm_pu"]]
    before = replace(before, buses=voltages.merge(limits, "left", on=["bus", "phase"]))
    maps = (
        f"<div>{_picture(heading, plot.feeder(point, ax=axes(None, 5.5, width=5.5)))}</div>"
        for heading, point in (("Voltage as found", before), ("Voltage after", result))
    )
    return ['<div class="pair">', *maps, "</div>"]


def _other_pictures(result: Any) -> Iterator[tuple[str, "Axes"]]:
    if not is_schedule(result) and len(result.buses):
        yield "Voltage profile", plot.voltage_profile(result)
        yield "Loading", plot.feeder(result, "loading")
        if "rank_ratio" in result.branches and result.branches["rank_ratio"].notna().any():
            yield "Rank ratio", plot.feeder(result, "rank_ratio")
    history = getattr(result, "history", ())
    if len(history) > 1 and result.objective is not None:
        yield "Convergence", plot.convergence(result)


def _picture(heading: str, ax: "Axes") -> str:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not")  # a bus's name
        image = base64.b64encode(png(ax.figure)).decode()
    return f'<h2>{heading}</h2>\n<img alt="{heading}" src="data:image/png;base64,{image}">'
