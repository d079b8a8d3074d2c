"""Which loads are shed last."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import TypeAlias

import numpy as np
import pandas as pd

from opfrelax.network.model import Network

PriorityTable: TypeAlias = Mapping[str, float] | pd.Series | pd.DataFrame | str | os.PathLike[str]


@dataclass(frozen=True)
class Priorities:
    """What a kW of each load counts for, by name. It is 1 unless given, and inf is never shed."""

    of_load: Mapping[str, float] = field(default_factory=dict)
    notes: tuple[str, ...] = ()


def read_priorities(given: PriorityTable, net: Network) -> Priorities:
    """Read a mapping, or a table of `load` with `priority`, `sheddable` or both."""
    from opfrelax.io.parsing.reading import read_table

    if isinstance(given, Mapping | pd.Series):
        rows = dict(given.items())
        given = pd.DataFrame({"load": list(rows), "priority": list(rows.values())})
    known = "priority", "sheddable"
    table = read_table(given, required=["load"], known=known, name="the priorities")
    if "sheddable" not in table:
        table.require("priority")
    own = _by_any_name(net)
    names = [own.get(name) or own.get(name.lower()) for name in table.text("load")]
    table.refuse([name is None for name in names], "load", "names no load of the network")
    table.refuse(pd.Index(names).duplicated(), "load", "is on an earlier row too")
    priority = table.numbers("priority", 1.0, low=0, infinite=True)
    table.refuse(priority == 0, "priority", "is not above zero")
    priority = np.where(table.flags("sheddable", True), priority, np.inf)
    notes = tuple(table.unused_notes("the priorities"))
    return Priorities(dict(zip(map(str, names), priority.tolist(), strict=True)), notes)


def _by_any_name(net: Network) -> dict[str, str]:
    """OpenDSS's names have no case, and its users often leave out their class."""
    names = [load.name for load in net.loads]
    short = {name.removeprefix("load."): name for name in names}
    return short | {name: name for name in names}
