"""Reads the components of one table, field by field.

A plain field is a column of the same name, so one that is added to a component needs no code here.
"""

import dataclasses
import math
from collections import Counter
from collections.abc import Mapping
from dataclasses import MISSING, dataclass
from itertools import chain
from typing import Any

from opfrelax.io.parsing.cells import key
from opfrelax.io.tables.impedances import Impedances, read_lengths
from opfrelax.io.tables.layout import POWER_WORDS, WINDING_PREFIXES
from opfrelax.io.tables.sheet import Column, Sheet
from opfrelax.network.components import Bus, Line, Winding
from opfrelax.network.controls import Control
from opfrelax.network.costs import PiecewiseCost, PolynomialCost
from opfrelax.network.devices import Load
from opfrelax.network.load_model import LoadModel

NO_LIMIT = object()  # an infinite limit: None, where None is not the field's default
NODE_FIELDS = ("phases", "neutrals", "nodes", "from_nodes", "to_nodes", "returns")
LIST_FIELDS = ("phase_angles_deg", "tap_range", "step_settings", "kvar_base")
CURVE_FIELDS = ("volt_var", "volt_watt")
NUMBER_OR_LIST_FIELDS = ("taps", "x_percent", "start_vm_pu", "start_va_deg")
_CONNECTIONS = {"wye": "wye", "y": "wye", "star": "wye", "delta": "delta", "d": "delta"}
_PRICES = {"cost": "cost_per_kwh", "kvar_cost": "kvar_cost_per_kvarh"}


def power_forms(field: str) -> dict[str, float]:
    """A power in k or M units, as in `kw_max` and `mw_max`; a plain one also as `p_kw` or `p`."""
    forms = {field: 1.0}
    for unit in ("kw", "kvar", "kva"):
        if unit in field.split("_"):
            forms[field.replace(unit, f"m{unit[1:]}")] = 1e3
    if letter := {"kw": "p", "kvar": "q"}.get(field):
        for symbol in (
            letter,
            f"{letter}l",
            f"{letter}d",
            f"{letter}_load",
            "load",
            *POWER_WORDS[field],
        ):
            forms |= {f"{symbol}_{field}": 1.0, f"{symbol}_m{field[1:]}": 1e3}
        forms |= {letter: 1.0, f"{letter}l": 1.0}
    return forms


@dataclass(frozen=True)
class Reader:
    impedances: Impedances
    models: Mapping[str, LoadModel]
    kv: float | None  # of buses that state none

    def components(self, sheet: Sheet, kind: type) -> list[Any]:
        columns = {f.name: self._column(sheet, kind, f) for f in dataclasses.fields(kind)}
        if kind is Load:
            _from_apparent_power(sheet, columns)
        if kind is Bus:
            columns["kv"] = [self.kv if kv is None else kv for kv in columns["kv"]]
        else:
            columns["name"] = _with_default_names(kind, columns)
        for field in dataclasses.fields(kind):
            if field.default is MISSING:
                sheet.require(columns[field.name], *_headers(kind, field.name))
        return [kind(**fields) for fields in _records(columns)]

    def _column(self, sheet: Sheet, kind: type, field: dataclasses.Field[Any]) -> Column:
        match field.name:
            case "z_ohm" | "y_siemens":
                return self.impedances.read(sheet, field.name, kind is Line)
            case "length_km":
                return [length and length.measured_in("km") for length in read_lengths(sheet)]
            case "max_amps" | "rated_amps" if kind is Line:
                own = _plain(sheet, kind, field)
                return self.impedances.or_of_code(sheet, own, lambda s: _plain(s, kind, field))
            case "cost" | "kvar_cost":
                return _costs(sheet, field.name)
            case "pq_limits":
                return [[[g]] if type(g) is float else g for g in sheet.grids(field.name)]
            case "volt_var" | "volt_watt":
                return pairs(sheet, field.name, "voltage and share")
            case "pt_phase" | "ct_phase":
                return [_phase(word) for word in sheet.texts(field.name)]
            case "xy":
                return _places(sheet)
            case "model":
                return self._load_models(sheet)
            case "windings":
                return _windings(sheet)
        return _plain(sheet, kind, field)

    def _load_models(self, sheet: Sheet) -> Column:
        names = sheet.texts("model")
        models = [name and self.models.get(key(name)) for name in names]
        unknown = [
            name is not None and not model for name, model in zip(names, models, strict=True)
        ]
        cause = "is not power, current, impedance, or a model in the table load_models"
        sheet.table.refuse(unknown, "model", cause)
        return models


def _records(columns: Mapping[str, Column]) -> list[dict[str, Any]]:
    return [
        {
            f: None if v is NO_LIMIT else v
            for f, v in zip(columns, row, strict=True)
            if v is not None
        }
        for row in zip(*columns.values(), strict=True)
    ]


def _headers(kind: type, field: str, prefix: str = "") -> list[str]:
    if kind is Bus and field in ("name", "kv"):
        return ["name", "bus", "node"] if field == "name" else ["kv", "base_kv"]
    if field in ("from_nodes", "to_nodes"):
        return [field, "nodes", "phases"]
    if field == "nodes":
        return list(dict.fromkeys([prefix + field, prefix + "phases", "nodes", "phases"]))
    if field in ("z_ohm", "y_siemens"):
        return ["r_ohm" if field == "z_ohm" else "b_siemens", "g_siemens"]
    if field in ("vmin", "vmax"):
        return [field, f"{field}_pu"]
    return [prefix + name for name in power_forms(field)]


def _plain(sheet: Sheet, kind: type, field: dataclasses.Field[Any], prefix: str = "") -> Column:
    name, headers = prefix + field.name, _headers(kind, field.name, prefix)
    if field.name in NODE_FIELDS:
        return sheet.nodes(*headers)
    if field.name in (*LIST_FIELDS, *NUMBER_OR_LIST_FIELDS):
        return _lists(sheet, name)
    if field.name == "connection":
        words = sheet.texts(name)
        unknown = [word is not None and word.lower() not in _CONNECTIONS for word in words]
        sheet.table.refuse(unknown, name, "is not wye or delta")
        return [word and _CONNECTIONS[word.lower()] for word in words]
    if field.name in ("tap_side", "senses", "reverse"):
        return [word and word.lower().replace(" ", "_") for word in sheet.texts(name)]
    if field.type in (str, str | None):
        return sheet.texts(*headers)
    if field.type is bool:
        return sheet.flags(name)
    if field.type is int:
        return sheet.integers(name)
    factors = {header: power_forms(field.name).get(header, 1.0) for header in headers}
    limit = {"min", "max"} & set(name.split("_"))
    unbounded = -math.inf if "min" in limit else math.inf
    return [NO_LIMIT if v == unbounded else v for v in sheet.numbers(factors, bool(limit))]


def _phase(word: str | None) -> object:
    """A number, a letter, or a word such as max."""
    word = word and word.lower().removesuffix(".0")
    return {"1": 1, "2": 2, "3": 3, "a": 1, "b": 2, "c": 3, "avg": "mean"}.get(word or "", word)


def _lists(sheet: Sheet, name: str) -> Column:
    grids = sheet.grids(name)
    several = [isinstance(grid, list) and len(grid) != 1 for grid in grids]
    sheet.table.refuse(several, name, "is not one row of numbers")
    values = [grid[0] if isinstance(grid, list) else grid for grid in grids]
    if name in LIST_FIELDS:
        values = [[v] if isinstance(v, float) else v for v in values]
    if name == "tap_range":
        values = [v and [*v[:-1], v[-1] if v[-1] % 1 else int(v[-1])] for v in values]
    return values


def pairs(sheet: Sheet, name: str, what: str) -> Column:
    grids = sheet.grids(name)
    wrong = [g is not None and (type(g) is float or any(len(row) != 2 for row in g)) for g in grids]
    sheet.table.refuse(wrong, name, f"is not pairs of {what} with | between them")
    return grids


def _costs(sheet: Sheet, field: str) -> Column:
    def read(name: str) -> Column:
        if name.endswith("points"):
            points = pairs(sheet, name, "power and cost")
            return [None if p is None else PiecewiseCost(p) for p in points]
        if name.endswith("polynomial"):
            return [
                None if g is None else PolynomialCost([g] if type(g) is float else [*chain(*g)])
                for g in sheet.grids(name)
            ]
        return [None if v is None else PolynomialCost((0.0, v)) for v in sheet.numbers(name)]

    if sheet.present([field]):
        raise sheet.table.error(0, field, f"has no unit; name the column {_PRICES[field]}")
    return sheet.one_of([_PRICES[field], f"{field}_polynomial", f"{field}_points"], read)


def _places(sheet: Sheet) -> Column:
    x, y = sheet.numbers("x"), sheet.numbers("y")
    for name, own, other in (("x", x, y), ("y", y, x)):
        alone = [a is None and b is not None for a, b in zip(own, other, strict=True)]
        sheet.table.refuse(alone, name, "is empty, though the other coordinate is given")
    return [None if a is None else (a, b) for a, b in zip(x, y, strict=True)]


def _windings(sheet: Sheet) -> Column:
    """`r_percent` is the resistance between two windings, and each has half of it."""
    windings: Column = [[] for _ in range(len(sheet))]
    halves = sheet.numbers({"r_percent": 0.5})
    for k, prefix in enumerate(WINDING_PREFIXES):
        if k >= 2 and not sheet.present([f"{prefix}bus"]):
            break
        columns = {f.name: _plain(sheet, Winding, f, prefix) for f in dataclasses.fields(Winding)}
        for row, fields in enumerate(_records(columns)):
            if k >= 2 and not fields.keys() - {"nodes"}:
                continue
            for field in ("bus", "kv"):
                if field not in fields:
                    raise sheet.table.error(row, sheet.header(prefix + field), "is empty")
            if halves[row] is not None and "r_percent" in fields:
                raise sheet.table.error(row, "r_percent", f"is given in {prefix}r_percent too")
            fields.setdefault("r_percent", halves[row] or 0.0)
            windings[row].append(Winding(**fields))
    return windings


def _from_apparent_power(sheet: Sheet, columns: dict[str, Column]) -> None:
    """A load may have a power factor, negative if leading, with its kW or its kVA."""
    apparent, factors = sheet.numbers(power_forms("kva")), sheet.numbers("power_factor")
    kw, kvar, header = columns["kw"], columns["kvar"], sheet.header("power_factor")
    for row, (kva, factor) in enumerate(zip(apparent, factors, strict=True)):
        if kva is None and factor is None:
            continue
        if factor is None or kvar[row] is not None or (kva is None) == (kw[row] is None):
            raise sheet.table.error(row, header, "must go with either kw or kva, and without kvar")
        if not 0 < abs(factor) <= 1:
            raise sheet.table.error(row, header, "must be from -1 to 1, and not 0")
        if kva is None:
            kva = kw[row] / abs(factor)
        else:
            kw[row] = kva * abs(factor)
        kvar[row] = kva * math.copysign(math.sqrt(1 - factor**2), factor)


def _with_default_names(kind: type, columns: Mapping[str, Column]) -> Column:
    """A branch is named for its ends, a control for its part, and the rest for kind and bus."""
    if "windings" in columns:
        stems = [f"{own[0].bus}-{own[1].bus}" for own in columns["windings"]]
    elif issubclass(kind, Control):
        stems = [f"{target} control" for target in list(columns.values())[1]]
    elif "bus" in columns:
        stems = [f"{kind.__name__.lower()}{bus}" for bus in columns["bus"]]
    else:
        stems = [f"{a}-{b}" for a, b in zip(columns["from_bus"], columns["to_bus"], strict=True)]
    seen, names = Counter[str](), []
    for name, stem in zip(columns["name"], stems, strict=True):
        seen[stem] += name is None
        names.append(name or (stem if seen[stem] == 1 else f"{stem}#{seen[stem]}"))
    return names
