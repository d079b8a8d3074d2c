"""Puts a network together from its tables."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from opfrelax._words import counted
from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import key
from opfrelax.io.parsing.table import Table
from opfrelax.io.tables.fields import Reader, pairs, power_forms
from opfrelax.io.tables.finding import find_tables, listed_names
from opfrelax.io.tables.impedances import Impedances
from opfrelax.io.tables.layout import COMPONENTS, POWER_WORDS, VERSION
from opfrelax.io.tables.sheet import Sheet
from opfrelax.network.components import Bus, Line, Source, Switch, Transformer
from opfrelax.network.devices import Load
from opfrelax.network.load_model import CONSTANT_POWER, LoadModel, LoadPiece
from opfrelax.network.model import Network
from opfrelax.network.ties import as_tie
from opfrelax.network.validation import ALL_GROUPS

_NUMERIC_SETTINGS = ("version", "base_mva", "kv", "frequency_hz")
_SETTINGS = {key(name): name for name in (*_NUMERIC_SETTINGS, "name", "kind", "note")}
_NAMED_MODELS = {
    word: model
    for words, model in (
        ("p pq power constantpower", CONSTANT_POWER),
        ("i current constantcurrent", LoadModel.exponential(1.0)),
        ("z impedance constantimpedance", LoadModel.exponential(2.0)),
    )
    for word in words.split()
}


def read(path: Path, kv: float | None = None) -> Network:
    tables, notes = find_tables(path)
    settings, own_notes = _settings(network := tables.pop("network", None))
    if network is not None:
        sheet = Sheet(network)
        sheet.present(["setting", "value"])
        notes += _column_notes({"network": sheet})
    sheets = {name: _in_service(Sheet(table)) for name, table in tables.items() if len(table)}
    for name in sheets.keys() & {"lines", "loads"}:
        _ask_for_units(sheets[name].table)
    reader = _reader(sheets, settings, kv)
    groups = _groups(sheets, reader)
    if "lines" in sheets:
        groups["loads"] += _loads_on_lines(sheets["lines"], alone=len(sheets) == 1)
    notes += _column_notes(sheets)
    groups["buses"] = groups["buses"] or _implied_buses(groups["branches"], reader.kv)
    groups["sources"] = groups["sources"] or [_implied_source(groups["branches"], notes)]
    if "lines" in tables:
        groups["branches"] += _ties(Sheet(tables["lines"]), reader, groups, notes)
    if "version" not in settings:  # what `write` saved must come back with no new note
        notes += _stray_buses(groups)
    settings.setdefault("name", path.resolve().name if path.is_dir() else path.stem)
    fields = {name: settings[name] for name in ("name", "kind", "base_mva") if name in settings}
    return Network(**fields, **groups, notes=[*own_notes, *notes])


def _ask_for_units(table: Table) -> None:
    """Papers give Pd in kW, and MATPOWER in MW. Beside a column with a unit, it is only unread."""
    for field, letter, units in (("kw", "p", ("kW", "MW")), ("kvar", "q", ("kvar", "Mvar"))):
        words = {key(word) for word in (f"{letter}d", f"{letter}_load", *POWER_WORDS[field])}
        bare = [header for header in table.headers if key(header) in words]
        if bare and not any(form in table for form in power_forms(field)):
            named = " or ".join(f"'{bare[0]} ({unit})'" for unit in units)
            raise InputError(f"{table.where}: the unit of {bare[0]!r} is in doubt; call it {named}")


def _reader(sheets: Mapping[str, Sheet], settings: Mapping[str, Any], kv: float | None) -> Reader:
    if kv and (settings.get("kv", kv) != kv or _states_every_kv(sheets.get("buses"))):
        raise InputError("kv is given, but the tables state their own base voltages")
    is_dc = settings.get("kind") == "dc"
    impedances = Impedances(settings.get("frequency_hz"), sheets.get("linecodes"), is_dc)
    return Reader(impedances, _load_models(sheets.get("load_models")), kv or settings.get("kv"))


def _in_service(sheet: Sheet) -> Sheet:
    flags = sheet.flags("in_service")
    sheet.table = sheet.table.take([k for k, flag in enumerate(flags) if flag is not False])
    return sheet


def _ties(
    lines: Sheet, reader: Reader, groups: Mapping[str, Any], notes: list[str]
) -> list[Switch]:
    """Lines that are out of service, as open switches. Incomplete ones are no fault."""
    rows = [k for k, flag in enumerate(lines.flags("in_service")) if flag is False]
    buses = {bus.name: bus for bus in groups["buses"]}
    taken, ties = {branch.name for branch in groups["branches"]}, []
    for row in rows:
        with suppress(InputError):
            tie = as_tie(*reader.components(Sheet(lines.table.take([row])), Line))
            if tie and tie.name not in taken and {tie.from_bus, tie.to_bus} <= buses.keys():
                ends = [buses[tie.from_bus], buses[tie.to_bus]]
                Network(buses=ends, sources=[Source("source", tie.from_bus)], branches=[tie])
                ties.append(tie)
                taken.add(tie.name)
    if ties:
        names = listed_names([tie.name for tie in ties])
        notes.append(f"Lines that are out of service are kept as open switches: {names}.")
    if left := len(rows) - len(ties):
        lines_are = counted(left, "line is", "lines are")
        notes.append(f"{lines_are} out of service and left out, as no open switch can stand in.")
    return ties


def _settings(table: Table | None) -> tuple[dict[str, Any], list[str]]:
    if table is None:
        return {}, []
    names, texts = [_SETTINGS.get(key(t)) for t in table.text("setting")], table.text("value", "")
    settings: dict[str, Any] = {}
    # The version comes first, since a later one may have settings that this one lacks.
    for row in sorted(range(len(table)), key=lambda row: names[row] != "version"):
        if (name := names[row]) is None:
            raise table.error(row, "setting", f"is not one of {', '.join(_SETTINGS.values())}")
        if name in settings:
            raise table.error(row, "setting", "is on an earlier row too")
        if name in _NUMERIC_SETTINGS:
            settings[name] = float(table.take([row]).numbers("value")[0])
            if settings[name] <= 0:
                raise table.error(row, "value", "must be positive")
        elif name != "note":
            settings[name] = texts[row].lower() if name == "kind" else texts[row]
        if name == "version" and settings[name] not in range(1, VERSION + 1):
            cause = f"is not a version that this opfrelax reads, up to {VERSION}: upgrade opfrelax"
            raise table.error(row, "value", cause)
    return settings, [text for name, text in zip(names, texts, strict=True) if name == "note"]


def _load_models(sheet: Sheet | None) -> dict[str, LoadModel]:
    """A model's first row is its law, and later rows replace it from `vmin` to `vmax`."""
    if sheet is None:
        return _NAMED_MODELS
    names = sheet.require(sheet.texts("model", "name"), "model", "name")
    p = sheet.require(pairs(sheet, "p", "share and exponent"), "p")
    q = pairs(sheet, "q", "share and exponent")
    models: dict[str, LoadModel] = {}
    ranges = zip(sheet.numbers("vmin"), sheet.numbers("vmax"), strict=True)
    for row, (vmin, vmax) in enumerate(ranges):
        model, law = models.get(key(names[row])), (p[row], p[row] if q[row] is None else q[row])
        if (model is None) != (vmin is None and vmax is None):
            cause = "must have one row without vmin and vmax, and that row first"
            raise sheet.table.error(row, sheet.header("model", "name"), cause)
        if model is not None and len(model.pieces) >= 8:
            raise sheet.table.error(row, sheet.header("model", "name"), "has more than 8 ranges")
        piece = LoadPiece(vmin or 0.0, vmax, *law)
        model = LoadModel(*law) if model is None else replace(model, pieces=(*model.pieces, piece))
        models[key(names[row])] = model
    return _NAMED_MODELS | models


def _groups(sheets: Mapping[str, Sheet], reader: Reader) -> dict[str, Any]:
    def ordered(allowed: Any) -> Iterator[tuple[float, Any]]:
        for name, kind in COMPONENTS.items():
            if name in sheets and issubclass(kind, allowed):
                places = [math.inf if v is None else v for v in sheets[name].numbers("order")]
                yield from zip(places, reader.components(sheets[name], kind), strict=True)

    return {
        group: [part for _, part in sorted(ordered(allowed), key=lambda entry: entry[0])]
        for group, allowed in ALL_GROUPS.items()
    }


def _states_every_kv(buses: Sheet | None) -> bool:
    return buses is not None and None not in buses.numbers({"kv": 1, "base_kv": 1})


def _loads_on_lines(lines: Sheet, alone: bool) -> list[Load]:
    """Papers print each bus's load on the row of the line that feeds it."""
    kw, kvar = (lines.numbers(power_forms(field)) for field in ("kw", "kvar"))
    if (alone or any(kvar)) and not lines.present(power_forms("kw")):
        lines.table.require("p_kw")
    loads: dict[str, Load] = {}
    for row, (bus, p, q) in enumerate(zip(lines.texts("to_bus"), kw, kvar, strict=True)):
        if (p or q) and bus in loads:
            raise lines.table.error(row, lines.header("to_bus"), "has a load on an earlier row too")
        if p or q:
            loads[bus] = Load(f"load{bus}", bus, p or 0.0, q or 0.0)
    return list(loads.values())


def _column_notes(sheets: Mapping[str, Sheet]) -> Iterator[str]:
    units = {"r": "ohms", "x": "ohms", "p": "kW", "pl": "kW", "q": "kvar", "ql": "kvar"}
    for name, sheet in sheets.items():
        if name in ("lines", "loads"):
            unread = sheet.unread()
            bare = [h for h in sheet.table.headers if key(h) in units and h not in unread]
            if listed := ", ".join(f"{header} in {units[key(header)]}" for header in bare):
                yield f"Columns of {name} without a unit are taken as: {listed}."
        if name == "linecodes" and "lines" not in sheets:
            yield "The linecodes are not read, as there are no lines."
        elif unread := sheet.unread():
            yield f"These columns of {name} are not read: {listed_names(unread)}."
        yield from sheet.table.reading_notes(name)


def _stray_buses(groups: Mapping[str, Any]) -> Iterator[str]:
    """A row of totals under the buses would pass for one."""
    used = {source.bus for source in groups["sources"]}
    for branch in groups["branches"]:
        used |= {branch.from_bus, branch.to_bus, *(w.bus for w in getattr(branch, "windings", ()))}
    if stray := [bus.name for bus in groups["buses"] if bus.name not in used]:
        yield f"No branch reaches these buses: {listed_names(stray)}."


def _implied_buses(branches: Sequence[Any], kv: float | None) -> list[Bus]:
    if not branches:
        raise InputError("there are no buses and no lines")
    if any(isinstance(branch, Transformer) for branch in branches):
        raise InputError("a network with transformers needs a table of buses, with their kv")
    if kv is None:
        raise InputError("the line-to-line base voltage is needed: give it as kv (--kv), in kV")
    names = dict.fromkeys(bus for b in branches for bus in (b.from_bus, b.to_bus))
    return [Bus(name, kv) for name in names]


def _implied_source(branches: Sequence[Any], notes: list[str]) -> Source:
    fed = {branch.to_bus for branch in branches}
    roots = list(dict.fromkeys(b.from_bus for b in branches if b.from_bus not in fed))
    if len(roots) != 1:
        found = f"no line leads to {listed_names(roots)}" if roots else "a line leads to every bus"
        raise InputError(
            f"cannot tell which bus is the source, as {found}; "
            "direct every line away from the source, or add a table of sources"
        )
    notes.append(f"The source is taken to hold bus {roots[0]!r} at 1 pu.")
    return Source("source", roots[0])
