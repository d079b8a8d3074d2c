"""Finds a network's tables in a folder, a workbook or one file, and puts them together."""

import difflib
import math
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.tables.fields import Reader, pairs, power_forms
from opfrelax.io.tables.impedances import Impedances
from opfrelax.io.tables.layout import COMPONENTS, TABLES, VERSION, table_named
from opfrelax.io.tables.sheet import Sheet
from opfrelax.io.tabular import Table, key, read_table, sheet_names
from opfrelax.network.components import Bus, Source, Transformer
from opfrelax.network.devices import Load
from opfrelax.network.load_model import CONSTANT_POWER, LoadModel, LoadPiece
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS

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
    tables, notes = _find_tables(path)
    settings, own_notes = _settings(tables.pop("network", None))
    sheets = {name: Sheet(table) for name, table in tables.items() if len(table)}
    sheets = {name: _in_service(sheet) for name, sheet in sheets.items()}
    frequency_hz, is_dc = settings.pop("frequency_hz", None), settings.get("kind") == "dc"
    impedances = Impedances(frequency_hz, sheets.get("linecodes"), is_dc)
    models = _load_models(sheets.get("load_models"))
    base_kv = settings.pop("kv", None)
    reader = Reader(impedances, models, kv or base_kv)
    groups = _groups(sheets, reader)
    if kv and (base_kv not in (None, kv) or _states_every_kv(sheets.get("buses"))):
        raise InputError("kv is given, but the tables state their own base voltages")
    if "lines" in sheets:
        groups["loads"] += _loads_on_lines(sheets["lines"])
        notes += _unit_notes(sheets["lines"])
    for name, sheet in sheets.items():
        if (name != "linecodes" or "lines" in sheets) and (unread := sheet.unread()):
            notes.append(f"These columns of {name} are not read: {_listed(unread)}.")
    groups["buses"] = groups["buses"] or _implied_buses(groups["branches"], reader.kv)
    groups["sources"] = groups["sources"] or [_implied_source(groups["branches"], notes)]
    settings.setdefault("name", path.resolve().name if path.is_dir() else path.stem)
    return Network(**settings, **groups, notes=[*own_notes, *notes])


def table_files(folder: Path) -> list[Path]:
    files = (file for file in sorted(folder.iterdir()) if file.suffix.lower() == ".csv")
    return [file for file in files if file.is_file() and not file.name.startswith((".", "~"))]


def _find_tables(path: Path) -> tuple[dict[str, Table], list[str]]:
    places: Sequence[tuple[str, Path, str | None]]
    if path.is_dir():
        places = [(file.stem, file, None) for file in table_files(path)]
    elif path.suffix.lower() in (".xlsx", ".xlsm"):
        places = [(title, path, title) for title in sheet_names(path)]
        _check_archive(path)
    else:
        places = []
    if not any(table_named(title) for title, _, _ in places):
        if path.is_dir():
            raise InputError(
                "no buses.csv or lines.csv is in it; for an OpenDSS model, give its master file"
            )
        return {"lines": _only_table(path, [title for title, _, _ in places])}, []
    tables, others = {}, []
    for title, file, sheet in places:
        if (name := table_named(title)) is None:
            if close := difflib.get_close_matches(title.lower(), TABLES, 1, cutoff=0.8):
                raise InputError(f"unknown table {title!r}; is {close[0]!r} meant?")
            others.append(title)
        elif name in tables:
            raise InputError(f"there are two tables of {name}")
        else:
            required = ("setting", "value") if name == "network" else ()
            tables[name] = read_table(file, sheet=sheet, required=required)
    return tables, [f"These tables are not read: {_listed(others)}."] * bool(others)


def _check_archive(path: Path) -> None:
    """openpyxl passes over a sheet that it cannot find, which would lose a whole table."""
    try:
        with zipfile.ZipFile(path) as archive:
            damaged = archive.testzip()
    except Exception as error:  # each decompressor has errors of its own
        damaged = str(error)
    if damaged is not None:
        raise InputError(f"the workbook is damaged: {damaged[:200]!r}")


def _only_table(path: Path, titles: Sequence[str | None]) -> Table:
    """Of a workbook's sheets, the one with lines on it."""
    tables, failures = [], []
    for title in titles[:50] or [None]:
        try:
            sheet = Sheet(read_table(path, sheet=title))
            sheet.table.require(sheet.header("from_bus"))
            tables.append(sheet.table)
        except InputError as error:
            failures.append(error)
    if len(tables) > 1:
        raise InputError("several sheets hold lines; name the one to read 'lines'")
    if not tables:
        raise failures[0]
    return tables[0]


def _listed(names: Sequence[str]) -> str:
    return ", ".join(repr(name[:60]) for name in names[:20]) + ", ..." * (len(names) > 20)


def _rows_of(table: Table, rows: Sequence[int]) -> Table:
    columns = [[column[row] for row in rows] for column in table.columns]
    return replace(table, columns=columns, rows=[table.rows[row] for row in rows])


def _in_service(sheet: Sheet) -> Sheet:
    flags = sheet.flags("in_service")
    sheet.table = _rows_of(sheet.table, [k for k, flag in enumerate(flags) if flag is not False])
    return sheet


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
            settings[name] = float(_rows_of(table, [row]).numbers("value")[0])
            if settings[name] <= 0:
                raise table.error(row, "value", "must be positive")
        elif name != "note":
            settings[name] = texts[row].lower() if name == "kind" else texts[row]
        if name == "version" and settings[name] not in range(1, VERSION + 1):
            cause = f"is not a version that this opfrelax reads, up to {VERSION}: upgrade opfrelax"
            raise table.error(row, "value", cause)
    settings.pop("version", None)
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
        for group, allowed in GROUPS.items()
    }


def _states_every_kv(buses: Sheet | None) -> bool:
    return buses is not None and None not in buses.numbers({"kv": 1, "base_kv": 1})


def _loads_on_lines(lines: Sheet) -> list[Load]:
    """Papers print each bus's load on the row of the line that feeds it."""
    kw, kvar = (lines.numbers(power_forms(field)) for field in ("kw", "kvar"))
    if any(kvar) and not lines.present(power_forms("kw")):
        lines.table.require("p_kw")
    loads: dict[str, Load] = {}
    for row, (bus, p, q) in enumerate(zip(lines.texts("to_bus"), kw, kvar, strict=True)):
        if (p or q) and bus in loads:
            raise lines.table.error(row, lines.header("to_bus"), "has a load on an earlier row too")
        if p or q:
            loads[bus] = Load(f"load{bus}", bus, p or 0.0, q or 0.0)
    return list(loads.values())


def _unit_notes(lines: Sheet) -> Iterator[str]:
    units = {"r": "ohms", "x": "ohms", "p": "kW", "pl": "kW", "q": "kvar", "ql": "kvar"}
    if bare := [f"{name} in {units[name]}" for name in lines.present(units)]:
        yield f"Columns without a unit are taken as: {', '.join(bare)}."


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
        found = f"no line leads to {_listed(roots)}" if roots else "a line leads to every bus"
        raise InputError(
            f"cannot tell which bus is the source, as {found}; "
            "direct every line away from the source, or add a table of sources"
        )
    notes.append(f"The source is taken to hold bus {roots[0]!r} at 1 pu.")
    return Source("source", roots[0])
