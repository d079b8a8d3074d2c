"""Spares validation the thousands of components that differ only in name, place or size."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import chain, islice, repeat
from operator import attrgetter, eq
from types import NoneType
from typing import Any

from opfrelax.network.components import Bus, Line, Source, Transformer, Winding
from opfrelax.network.devices import Load
from opfrelax.network.field_rules import COLUMN_TESTS, rules_of

# Fields that nothing but their own rule checks, in an AC network. Any other is part of the design.
_FREE: dict[type, tuple[str, ...]] = {
    Bus: ("kv", "xy", "start_vm_pu", "start_va_deg"),
    Line: ("length_km", "rated_amps", "rated_kva", "max_amps", "max_kva"),
    Transformer: ("kva", "rated_kva", "max_kva"),
    Winding: ("kv", "r_percent", "tap"),
    Load: ("kw", "kvar", "kv", "model"),
}
_BUS_FIELDS = ("bus", "from_bus", "to_bus")


def one_of_each_design(parts: Sequence[Any], wiring: Mapping[str, Hashable]) -> list[Any] | None:
    """Parts that stand for them all in the checks across fields; None if a field breaks its rule.

    `wiring` is equal for buses that have the same nodes.
    """
    by_kind: dict[type, list[Any]] = defaultdict(list)
    for part in parts:
        by_kind[type(part)].append(part)
    samples: list[Any] = []
    for kind, own in by_kind.items():
        if (designs := _designs(kind, own, wiring)) is None:
            return None
        samples += dict(zip(designs, own, strict=True)).values()
    return samples


def _designs(
    kind: type, parts: list[Any], wiring: Mapping[str, Hashable]
) -> Iterable[Hashable] | None:
    columns: dict[str, list[Any]] = {}
    keys: list[Iterable[Hashable]] = [repeat(None, len(parts))]
    for field, default, optional, (test, _) in rules_of(kind):
        column = columns[field] = list(map(attrgetter(field), parts))
        values, unset = _distinct(column), None if optional else default
        given = [value for value in values if value is not default and value is not unset]
        if not (field in COLUMN_TESTS and COLUMN_TESTS[field](given)) and not all(map(test, given)):
            return None
        if field == "windings":
            if (windings := _designs(Winding, list(chain.from_iterable(column)), wiring)) is None:
                return None
            each = iter(windings)
            keys.append([tuple(islice(each, len(own))) for own in column])
        elif len(values) > 1 and field != "name" and field not in _FREE.get(kind, ()):
            keys.append(_in_design(kind, field, column, wiring))
    if "to_bus" in columns:
        keys.append(map(eq, columns["from_bus"], columns["to_bus"]))
    return zip(*keys, strict=True)


def _in_design(
    kind: type, field: str, column: list[Any], wiring: Mapping[str, Hashable]
) -> Iterable[Hashable]:
    """A bus counts by its nodes, and a matrix by its size, unless it can make a source ideal."""
    if field in _BUS_FIELDS:
        return map(wiring.get, column)
    if field in ("z_ohm", "y_siemens") and not issubclass(kind, Source):
        return [type(matrix) is tuple and len(matrix) for matrix in column]
    return column


def _distinct(column: list[Any]) -> list[Any]:
    """Equal values count once only if their types are alike too, for 1 == 1.0 == True."""
    types = set(map(type, column)) - {NoneType}
    if types == {tuple}:
        types = set(map(type, chain.from_iterable(filter(None, column))))
    if len(types) <= 1 and types <= {str, int, float, bool}:
        return list(set(column))
    return list(dict(zip(map(id, column), column, strict=True)).values())
