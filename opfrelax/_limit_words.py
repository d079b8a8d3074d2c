"""Limits in words, for people. Tables and JSON keep each kind's identifier."""

import math
import re
from typing import Any

from opfrelax._words import figure

_KINDS = {  # the quantity, and its unit
    "voltage_pu": ("voltage", "pu"),
    "linear_voltage_pu": ("lossless voltage", "pu"),
    "unbalance_percent": ("unbalance", "%"),
    "current_amps": ("current", "A"),
    "power_kva": ("apparent power", "kVA"),
    "linear_flow_kw": ("lossless flow", "kW"),
    "angle_deg": ("angle", "°"),
    "source_pu": ("source voltage", "pu"),
    "source_kw": ("real supply", "kW"),
    "source_kvar": ("reactive supply", "kvar"),
    "device_kw": ("real power", "kW"),
    "device_kvar": ("reactive power", "kvar"),
    "capability_kva": ("capability curve", "kVA"),
    "dc_line_kw": ("DC line balance", "kW"),
    "regulator_volts": ("regulated voltage", "V"),
    "capacitor_volts": ("sensed voltage", "V"),
    "capacitor_amps": ("sensed current", "A"),
    "capacitor_kvar": ("sensed reactive power", "kvar"),
    "max_kw": ("total load", "kW"),
}
_EXTREMES = {"max": "most", "min": "least"}
_CAPACITIES = {  # each figure of hosting, and the column of what stops it
    "hosting_kw": "limit",
    "firm_kw": "firm_limit",
    "undispatched_kw": "undispatched_limit",
}
_NAMED = 3


def quantity(kind: str) -> str:
    return _KINDS.get(kind, (kind,))[0]


def with_limits_in_words(table: Any) -> Any:
    """Its column `limit` holds kinds, or phrases such as "max voltage_pu at 646 (2)".

    Among hosting capacities, "max_kw" is no limit of the network, but where the search stopped.
    """
    if "limit" not in table or not table.columns.is_unique:
        return table
    for size, limit in _CAPACITIES.items():
        if {size, limit} <= set(table) and (capped := table[limit] == "max_kw").any():
            kw = table[size].map(figure, na_action="ignore")
            shown = kw.mask(capped, "at least " + kw[capped]), table[limit].mask(capped, "none met")
            table = table.assign(**dict(zip((size, limit), shown, strict=True)))
    return table.assign(**{n: table[n].map(_in_words) for n in _CAPACITIES.values() if n in table})


def _in_words(cell: Any) -> Any:
    if not isinstance(cell, str):
        return cell
    if cell in _KINDS:
        return "{} ({})".format(*_KINDS[cell])
    return re.sub(r"^(min|max) (\w+)", lambda found: f"{found[1]} {quantity(found[2])}", cell)


def describe_limits(limits: Any) -> str:
    """The first rows of a table of limits, as clauses of one sentence."""
    more = f"; and {len(limits) - _NAMED:,} more" if len(limits) > _NAMED else ""
    return "; ".join(map(_clause, limits.head(_NAMED).itertuples())) + more


def describe_conflict(conflict: Any) -> str:
    """A table of limits that cannot hold together, as a sentence."""
    clauses = [
        f"{_subject(row)} at {_EXTREMES[row.side]} {amount(row.limit, row.bound)}"
        + ("" if math.isnan(row.give) else f", which must give {amount(row.limit, row.give, 3)}")
        for row in conflict.itertuples()
    ]
    lead = "These cannot hold together" if len(clauses) > 1 else "This cannot hold, even alone"
    return f"{lead}: {'; '.join(clauses)}."


def amount(kind: str, value: float, digits: int = 7) -> str:
    unit = _KINDS[kind][1]
    return f"{figure(value, digits)}{' ' * unit.isalpha()}{unit}"


def _subject(row: Any) -> str:
    places = [_place(row.where), str(getattr(row, "time", ""))]
    where = f" ({', '.join(filter(None, places))})" * any(places)
    return f"the {quantity(row.limit)} at {row.name!r}{where}"


def _clause(row: Any) -> str:
    subject, bound = _subject(row), amount(row.limit, row.bound)
    if math.isnan(row.value):
        return f"{subject} must be at {_EXTREMES[row.side]} {bound}"
    side = "over" if row.side == "max" else "under"
    return f"{subject} is {amount(row.limit, row.value)}, {side} its limit of {bound}"


def _place(where: str) -> str:
    """As in "phase 2", "phases 1-2" and "from end, phase 2"."""
    if not (found := re.fullmatch(r"(from|to)? ?(\d+(-\d+)?)?", where)):
        return where
    end, phase, pair = found.groups()
    parts = end and f"{end} end", phase and f"{'phases' if pair else 'phase'} {phase}"
    return ", ".join(filter(None, parts))
