"""Figures that need no pyplot, and the style that the pictures share."""

import io
from collections.abc import Mapping
from itertools import product
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from opfrelax.errors import InputError

# Okabe and Ito's palette, which colour-blind readers can tell apart.
COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
GREY, INK = "#b8b8b8", "#333333"
LINE_STYLES = tuple(product(("-", "--", ":", "-."), COLOURS))


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        return png(self)


class _Axes(Axes):
    """A notebook shows these by themselves, though pyplot does not know them."""

    def _repr_png_(self) -> bytes:
        return png(self.figure)


def png(figure: Any) -> bytes:
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=120, metadata={"Software": None})
    return image.getvalue()


def axes(ax: Axes | None, height: float = 4.2, width: float = 8) -> Axes:
    if ax is None:
        ax = _Figure(figsize=(width, height), layout="constrained").add_subplot(axes_class=_Axes)
        ax.spines[["top", "right"]].set_visible(False)
    elif not isinstance(ax, Axes):
        raise InputError(f"ax must be a matplotlib Axes, not a {type(ax).__name__}")
    return ax


def finish(ax: Axes, x_label: str, y_label: str, entries: Mapping[str, Any]) -> Axes:
    """Labels, a grid, and a legend above the data. Users' names are never read as mathematics."""
    ax.set_xlabel(x_label, parse_math=False)
    ax.set_ylabel(y_label, parse_math=False)
    ax.grid(color="#e6e6e6", linewidth=0.6)
    ax.set_axisbelow(True)
    if entries:
        legend = ax.legend(
            entries.values(),
            ["-"] * len(entries),
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=5,
            frameon=False,
        )
        for text, label in zip(legend.get_texts(), entries, strict=True):
            text.set(text=label, parse_math=False)
    return ax
