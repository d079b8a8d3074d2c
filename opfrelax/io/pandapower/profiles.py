"""SimBench's profiles: each element names a column of `net.profiles`, which scales its power."""

from collections.abc import Iterator
from typing import Any

import pandas as pd

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.pandapower.costs import SIGNS
from opfrelax.io.pandapower.generation import power
from opfrelax.io.pandapower.mapping import to_network
from opfrelax.io.pandapower.net import Net, Row
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar, read_times
from opfrelax.io.series import ShapeSeries, refuse_too_large
from opfrelax.network.devices import Generator

_PLANTS = ("powerplants", "renewables")
_PROFILES_OF = {"load": ("load",), "sgen": _PLANTS, "gen": _PLANTS, "storage": ("storage",)}
_GERMANY = "Europe/Berlin"  # SimBench's clock skips an hour in March, and repeats one in October


def simbench_series(net: Net, kind: str) -> ShapeSeries:
    """As SimBench's own time series: kW and kvar of loads, and kW of all else."""
    tables = {name: t for name, t in net.tables_in("profiles").items() if len(t) and t.headers}
    if not tables:
        raise InputError("the net has no profiles; SimBench keeps them in net.profiles")
    if len({len(table) for table in tables.values()}) > 1:
        raise InputError("the tables of net.profiles differ in length")
    times = _times(next(iter(tables.values())))
    step, notes = (times[1] - times[0]).total_seconds(), []
    if kind == "daily" and len(times) > (day := max(round(86400 / step), 1)):
        tables = {name: table.take(range(day)) for name, table in tables.items()}
        notes.append("The profiles are those of the first day; the kind yearly has them all.")
    network = to_network(net)
    parts = {part.name: part for part in (*network.loads, *network.devices)}
    rows = [row for table in _PROFILES_OF for row in net.rows(table) if row.name in parts]
    refuse_too_large(len(next(iter(tables.values()))), len(rows))
    columns: dict[str, Array] = {}
    for row in filter(_profile, rows):
        sign = SIGNS.get(row.table, 1.0) if isinstance(parts[row.name], Generator) else 1.0
        columns |= {name: 0.0 + sign * values for name, values in _powers(row, tables)}
    if not columns:
        raise InputError("no element names a profile in its column 'profile'")
    if steady := [row.name for row in rows if not _profile(row)]:
        notes.append(f"These have no profile, and stay as they are: {listed(steady)}.")
    return ShapeSeries(columns, step, times[0], notes)


def _profile(row: Row) -> Any:
    name = row.cells.get("profile")
    return None if name in ("", "nan", "None") else name


def _powers(row: Row, tables: dict[str, Table]) -> Iterator[tuple[str, Array]]:
    kva = power(row)
    loads = (("kw", "_pload", kva.real), ("kvar", "_qload", kva.imag))
    for unit, suffix, rated in loads if row.table == "load" else [("kw", "", kva.real)]:
        column = f"{_profile(row)}{suffix}"
        own = (tables[name] for name in _PROFILES_OF[row.table] if name in tables)
        if (table := next((table for table in own if column in table.headers), None)) is None:
            row.refuse("profile", f"{column!r} is not in net.profiles")
        yield f"{unit}:{row.name}", rated * table.numbers(column)


def _times(table: Table) -> pd.DatetimeIndex:
    for zone in (None, _GERMANY):
        [times] = read_times(table, ["time"], Calendar(zone, day_first=True), ordered=True)
        if len(set(times[1:] - times[:-1])) == 1 and times[1] > times[0]:
            return times
    raise InputError(f"{table.where}: there must be two or more times, evenly spaced")
