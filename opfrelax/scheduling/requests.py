"""The table of charging requests, checked against the slots before anything is solved."""

from dataclasses import dataclass, replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import counted
from opfrelax.errors import InputError
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.times import Calendar, read_times
from opfrelax.scheduling.fleet import Fleet
from opfrelax.scheduling.horizon import LARGEST, Slots

COLUMNS = ("id", "arrival", "departure", "energy_kwh", "max_kw")
MOST_RATES = 200_000_000  # requests × slots
_NAMED = 20
_ROUNDING = 1e-12  # of a request


@dataclass(frozen=True)
class Requests:
    """`whole` has the windows and energies as asked; `fleet` has what the slots allow of them."""

    table: Table
    ids: list[str]
    energy_kwh: Array
    whole: Fleet
    fleet: Fleet

    @property
    def cut(self) -> Array:
        """Whose window reaches outside the slots."""
        cut: Array = (self.whole.start != self.fleet.start) | (self.whole.stop != self.fleet.stop)
        return cut


def read_requests(
    source: TableSource, slots: Slots, calendar: Calendar, partial: bool, name: str = "requests"
) -> Requests:
    """With `partial`, a request for more than its window allows is cut down, and not refused."""
    table = read_table(source, required=COLUMNS, name=name)
    refuse_too_many(len(table), slots.count, table.where)
    ids = table.text("id", unique=True)
    times = read_times(table, ("arrival", "departure"), calendar)
    start, stop = (slots.place(column, table.where) for column in times)
    table.refuse(stop < start, "departure", "is before the arrival")
    energy_kwh, max_kw = (table.numbers(c, low=0, high=LARGEST) for c in ("energy_kwh", "max_kw"))
    min_kw = table.numbers("min_kw", 0.0, low=0)
    table.refuse(min_kw > max_kw, "min_kw", "is above max_kw")
    whole = Fleet(start, stop, energy_kwh / slots.hours, max_kw, min_kw)
    fleet = whole.within(0, slots.count)
    least = fleet.min_kw * (fleet.stop - fleet.start)
    too_much = least > fleet.energy * (1 + _ROUNDING)
    table.refuse(too_much, "min_kw", "for the whole stay is more than energy_kwh")
    requests = Requests(
        table,
        ids,
        energy_kwh,
        whole,
        replace(fleet, energy=np.minimum(fleet.energy, fleet.capacity)),
    )
    if not partial:
        _refuse_shortfalls(requests, slots)
    return requests


def refuse_too_many(requests: int, slots: int, where: str) -> None:
    if requests * slots > MOST_RATES:
        raise InputError(
            f"{where}: {requests:,} requests in {slots:,} slots are over the limit of "
            f"{MOST_RATES:,} rates; use longer slots or a shorter horizon"
        )


def _refuse_shortfalls(requests: Requests, slots: Slots) -> None:
    table, fleet, asked = requests.table, requests.fleet, requests.energy_kwh
    possible = fleet.capacity * slots.hours
    short = np.flatnonzero(possible < asked * (1 - _ROUNDING))
    if not len(short):
        return
    lines, cut = [f"{table.where}: {counted(len(short), 'request')} cannot be met:"], requests.cut
    for k in short[:_NAMED]:
        stay = f"{(fleet.stop[k] - fleet.start[k]) * slots.hours:.4g} h"
        stay += f" (its time from {slots.first} to {slots.end}, the horizon)" * bool(cut[k])
        lines.append(
            f"  row {table.rows[k]}, {requests.ids[k]!r}: {asked[k] - possible[k]:.6g} kWh short; "
            f"it asks for {asked[k]:g} kWh, "
            f"and {fleet.max_kw[k]:g} kW for {stay} gives {possible[k]:.6g}"
        )
    lines += [f"  and {len(short) - _NAMED:,} more"] * (len(short) > _NAMED)
    lines.append("To serve as much as possible, use partial=True or --partial.")
    raise InputError("\n".join(lines))
