"""A result or a schedule as one HTML page with pictures. Every user's text is escaped."""

import base64
import warnings
from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import pandas as pd

from opfrelax._html import decisions, escaped, folding_table, is_schedule, overview

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from opfrelax.result import PowerFlow
    from opfrelax.scheduling.result import Schedule

_REPORT_ROWS, _OPEN_ROWS = 500, 20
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


def html_report(result: "PowerFlow | Schedule") -> str:
    """One page that needs no other file, no script and no connection."""
    facts, title = overview(result), escaped(_title(result))
    tables = [*decisions(result), *_details_of_point(result)]
    return "\n".join(
        [
            '<!doctype html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
            '<meta name="viewport" content="width=device-width, initial-scale=1">',
            f"<title>{title}</title>\n<style>{_STYLE}</style>\n</head>\n<body>\n<h1>{title}</h1>",
            *facts,
            *(_picture(heading, ax) for heading, ax in _pictures(result)),
            *(
                folding_table(name, t, _REPORT_ROWS, unfolded=len(t) <= _OPEN_ROWS)
                for name, t in tables
            ),
            "</body>\n</html>\n",
        ]
    )


def _title(result: Any) -> str:
    if is_schedule(result):
        return "Schedule"
    kind = "Optimal power flow" if hasattr(result, "status") else "Power flow"
    return f"{kind}: {result.network.name}" if result.network else kind


def _details_of_point(result: Any) -> list[tuple[str, pd.DataFrame]]:
    """Where a table will be cut short, the rows of most interest come first."""
    if is_schedule(result):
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


def _pictures(result: Any) -> Iterator[tuple[str, "Axes"]]:
    from opfrelax import plot

    if is_schedule(result):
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
