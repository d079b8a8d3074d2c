"""Where a relaxation is exact, over two of a study's factors."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from opfrelax.errors import InputError
from opfrelax.plot._canvas import COLOURS, GREY, axes, finish

# From worst to best: a cell with several rows shows the worst of them.
_VERDICTS = {
    "Not exact": COLOURS[5],
    "No answer": GREY,
    "Infeasible": "#555555",
    "Exact": COLOURS[4],
    "Exact by a theorem": COLOURS[0],
}
_LABELS = {"load_scale": "Load", "solar_scale": "Sun", "solar_size": "Plant size"}
_MOST_TICKS = 12


def exactness(
    table: pd.DataFrame, x: str = "load_scale", y: str = "solar_size", ax: Axes | None = None
) -> Axes:
    """A map of where the relaxation is exact. A cell with several rows shows the worst.

    Args:
        table: From `study` with `keep="exactness"`.
        x: The column that runs across. Default: "load_scale".
        y: The column that runs up. Default: "solar_size".
        ax: The matplotlib Axes to draw on. Default: a new figure.

    Returns:
        The Axes.

    Examples:
        >>> import opfrelax as opf
        >>> table = opf.study("sce56", load_scale=1, solar_size=[1, 2], keep="exactness", workers=1)
        >>> ax = opf.plot.exactness(table)
    """
    if not (isinstance(table, pd.DataFrame) and "relaxation" in table):
        raise InputError("expected the table of a study with keep='exactness'")
    if absent := [name for name in (x, y) if name not in table]:
        raise InputError(f"the study has no column {absent[0]!r}; name two of its own as x and y")
    grid = _verdicts(table).groupby([table[y], table[x]]).min().unstack()
    ax, colours = axes(ax), ListedColormap(list(_VERDICTS.values()))
    edges = (np.arange(count + 1) - 0.5 for count in grid.shape[::-1])
    ax.pcolormesh(*edges, grid, cmap=colours, vmin=-0.5, vmax=len(_VERDICTS) - 0.5, ec="w", lw=0.5)
    for axis, values in ((ax.xaxis, grid.columns), (ax.yaxis, grid.index)):
        shown = range(0, len(values), -(-len(values) // _MOST_TICKS))
        names = [f"{v:.4g}" if isinstance(v := values[k], float) else str(v) for k in shown]
        axis.set_ticks(shown, names, parse_math=False)
    present = np.unique(grid)
    entries = {k: Patch(color=c) for n, (k, c) in enumerate(_VERDICTS.items()) if n in present}
    labels = (f"{_LABELS[n]}, times the file's" if n in _LABELS else n for n in (x, y))
    finish(ax, next(labels), next(labels), entries).grid(False)
    return ax


def _verdicts(table: pd.DataFrame) -> "pd.Series[int]":
    """Each row's place among the verdicts."""
    known = table.reindex(columns=["exact", "guaranteed"])
    exact = known["exact"].astype("boolean")
    methods = known["guaranteed"].fillna("").astype(str).str.split()
    by_theorem = [own in each for own, each in zip(table["relaxation"], methods, strict=True)]
    cases = [table["status"] == "infeasible", exact.isna(), ~exact.fillna(False), by_theorem]
    return pd.Series(np.select([np.array(c, bool) for c in cases], [2, 1, 0, 4], 3), table.index)
