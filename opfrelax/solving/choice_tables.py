"""The taps and switches of a result, read off the network of its point."""

import math
from typing import Any

import pandas as pd

from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed
from opfrelax.problem.choices.choices import Choices
from opfrelax.problem.choices.taps import taps_in
from opfrelax.result import SWITCH_COLUMNS, empty_table

Change = tuple[Any, ...]
_TAP_COLUMNS = ["transformer", "tap"]


def tap_table(choices: Choices, net: Network | None) -> tuple[pd.DataFrame, list[Change]]:
    """Return where each tap that could move stands in `net`, and the moves."""
    if net is None or not choices.taps:
        return empty_table(_TAP_COLUMNS), []
    now = dict(zip((tap.name for tap in choices.taps), taps_in(net, choices.taps), strict=True))
    rows = [(tap.name, now[tap.name]) for tap in choices.taps]
    moved = [tap for tap in choices.taps if not math.isclose(tap.now, now[tap.name])]
    changes = [(tap.name, "", "tap", tap.now, now[tap.name]) for tap in moved]
    return pd.DataFrame(rows, columns=_TAP_COLUMNS), changes


def switch_table(choices: Choices, net: Network | None) -> tuple[pd.DataFrame, list[Change]]:
    """Return whether each switch that could move is closed in `net`, and the moves."""
    if (graph := choices.switches) is None:
        return empty_table(SWITCH_COLUMNS), []
    closed = {b.name for b in net.branches if is_closed(b)} if net else choices.first_closed
    rows = [(name, name in closed) for name in graph.switches]
    moved = [(name, on) for name, on in rows if on != (name in graph.as_found)]
    changes = [(name, "", "closed", float(not on), float(on)) for name, on in moved]
    return pd.DataFrame(rows, columns=SWITCH_COLUMNS), changes
