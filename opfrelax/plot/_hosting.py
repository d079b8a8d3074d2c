"""Hosting capacity on the feeder's map."""

import pandas as pd
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap, LogNorm, Normalize
from matplotlib.ticker import LogLocator, NullFormatter, StrMethodFormatter

from opfrelax.errors import InputError
from opfrelax.flow import power_flow
from opfrelax.io.files import Case, as_network
from opfrelax.plot._canvas import GREY
from opfrelax.plot._feeder import Colouring, downstream, draw
from opfrelax.plot._graph import Graph

_LEAST_TO_MOST = ListedColormap(colormaps["viridis"](range(235))).with_extremes(bad=GREY)
_WIDE = 20  # the most over the least, past which the scale is logarithmic
_TITLES = {"hosting_kw": "Hosting capacity", "firm_kw": "Firm hosting capacity"}


def hosting(
    net: Case, table: pd.DataFrame, column: str = "hosting_kw", ax: Axes | None = None
) -> Axes:
    """The network, with each bus in the colour of its hosting capacity in its worst scenario.

    Args:
        net: The network, or a name or path for `read`.
        table: What `hosting` or `hosting_capacity` gave for it.
        column: The figure to show, such as "firm_kw". Default: "hosting_kw".
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> table = opf.hosting_capacity("sce56", "5", max_kw=50, workers=1)
        >>> ax = opf.plot.hosting("sce56", table)
    """
    if not (isinstance(table, pd.DataFrame) and {"bus", column} <= set(table)):
        raise InputError(f"expected a table of hosting capacities with the column {column!r}")
    graph = Graph.of(power_flow(as_network(net), "linear"))
    kw = table.groupby("bus")[column].min().reindex(graph.names)
    if kw.isna().all():
        raise InputError("the table has no figure for any bus of this network")
    is_wide = kw.max() > _WIDE * kw.min() > 0
    norm = LogNorm(kw.min(), kw.max()) if is_wide else Normalize(0, kw.max() or 1)
    capped = "limit" in table and table["limit"].eq("max_kw").any()
    label = f"{_TITLES.get(column, column)} (kW){'; the top means at least that' * bool(capped)}"
    buses = kw.to_numpy(dtype=float)
    colouring = Colouring(label, downstream(graph, buses), norm, _LEAST_TO_MOST, buses)
    ax = draw(graph, colouring, ax)
    if is_wide and (bar := ax.collections[0].colorbar):
        bar.set_ticks(LogLocator(subs=(1, 2, 5)))
        bar.formatter, bar.minorformatter = StrMethodFormatter("{x:,g}"), NullFormatter()
    return ax
