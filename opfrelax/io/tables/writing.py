"""Writes a network as tables that give back exactly the same network."""

import csv
import dataclasses
import io
import math
import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, TypeAlias

from opfrelax.errors import InputError, naming
from opfrelax.io.output import CANNOT_WRITE, as_text, write_text
from opfrelax.io.parsing.cells import cell_text
from opfrelax.io.tables.fields import CURVE_FIELDS, NODE_FIELDS
from opfrelax.io.tables.finding import table_files
from opfrelax.io.tables.layout import COMPONENTS, VERSION, WINDING_PREFIXES, table_named
from opfrelax.network.costs import PiecewiseCost, PolynomialCost
from opfrelax.network.load_model import LoadModel
from opfrelax.network.model import Network
from opfrelax.network.validation import ALL_GROUPS

Record: TypeAlias = dict[str, Any]
Rows: TypeAlias = list[list[Any]]  # the header first; None for an empty cell

_TABLE_OF = {kind: name for name, kind in COMPONENTS.items()}
_PARTS = {"z_ohm": ("r_ohm", "x_ohm"), "y_siemens": ("g_siemens", "b_siemens")}
_UNWRITABLE = re.compile("[\x00-\x1f\ud800-\udfff\ufffe\uffff]")
_MOST_CHARACTERS, _MOST_SHEET_ROWS = 32_767, 2**20  # a workbook's limits


def write_folder(net: Network, folder: Path) -> None:
    files = {folder / f"{name}.csv": _csv(rows) for name, rows in _tables(net).items()}
    if folder.exists() and not folder.is_dir():
        raise InputError(f"{folder}: cannot write tables: it is a file, not a folder")
    present = table_files(folder) if folder.is_dir() else []
    if stale := [file.name for file in present if table_named(file.stem) and file not in files]:
        raise InputError(
            f"{folder}: {', '.join(stale)} would be read as part of this network; "
            "remove that, or choose another folder"
        )
    write_text(files)


def write_workbook(net: Network, path: Path) -> None:
    from openpyxl import Workbook

    tables = _tables(net)
    if max(map(len, tables.values())) > _MOST_SHEET_ROWS:
        raise InputError(f"{path}: a sheet holds {_MOST_SHEET_ROWS:,} rows; write a folder")
    book, content = Workbook(write_only=True), io.BytesIO()
    for name, rows in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for row in rows:
            sheet.append([_workbook_cell(sheet, value) for value in row])
    book.save(content)
    _write_whole(path, content.getvalue())


def _write_whole(path: Path, content: bytes) -> None:
    with naming(path, CANNOT_WRITE):
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=".", dir=path.parent) as folder:
            (draft := Path(folder, "draft")).write_bytes(content)
            draft.replace(path)


def _csv(rows: Rows) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(
        [cell_text(v) if isinstance(v, float) and abs(v) < 1e15 else as_text(v) for v in row]
        for row in rows
    )
    return text.getvalue()


def _workbook_cell(sheet: Any, value: Any) -> Any:
    from openpyxl.cell import WriteOnlyCell

    if value is None or isinstance(value, int):
        return value
    if isinstance(value, str):
        cell = WriteOnlyCell(sheet, str(as_text(value)) if value[:1] == "'" else value)
    else:
        cell = WriteOnlyCell(sheet, repr(value))  # openpyxl would round to 16 digits
    cell.data_type = "n" if isinstance(value, float) and math.isfinite(value) else "s"  # no formula
    return cell


def _tables(net: Network) -> dict[str, Rows]:
    models: dict[LoadModel, str] = {}
    records: dict[str, list[Record]] = {name: [] for name in ("network", *COMPONENTS)}
    settings = [("version", VERSION), ("name", _checked(net.name)), ("kind", net.kind)]
    settings += [("base_mva", net.base_mva)]
    settings += [("note", _checked(_UNWRITABLE.sub(" ", note).strip())) for note in net.notes]
    records["network"] = [{"setting": name, "value": value} for name, value in settings]
    for group in ALL_GROUPS:
        parts = getattr(net, group)
        if odd := [type(part).__name__ for part in parts if type(part) not in _TABLE_OF]:
            raise InputError(f"a {odd[0]} cannot be saved: the format has no such table")
        places = [list(_TABLE_OF).index(type(part)) for part in parts]
        mixed = any(a > b for a, b in pairwise(places))
        for order, part in enumerate(parts, 1):
            record = dict(_cells(part, models)) | ({"order": order} if mixed else {})
            records[_TABLE_OF[type(part)]].append(record)
    records["load_models"] = [r for model, name in models.items() for r in _model(name, model)]
    return {name: _rows(own) for name, own in records.items() if own}


def _rows(records: Sequence[Record]) -> Rows:
    header = list(dict.fromkeys(column for record in records for column in record))
    return [header, *([record.get(column) for column in header] for record in records)]


def _cells(part: Any, models: dict[LoadModel, str]) -> Iterator[tuple[str, Any]]:
    for field in dataclasses.fields(part):
        name, value = field.name, getattr(part, field.name)
        if value == field.default:
            continue
        if name in ("from_nodes", "to_nodes") and part.from_nodes == part.to_nodes:
            yield "nodes", _nodes(value)
        elif name in NODE_FIELDS:
            yield name, _nodes(value)
        elif name in _PARTS:
            yield from zip(_PARTS[name], (_matrix(value, p) for p in ("real", "imag")), strict=True)
        elif name == "xy":
            yield from zip("xy", value, strict=True)
        elif name == "windings":
            for prefix, winding in zip(WINDING_PREFIXES, value, strict=False):
                yield from ((prefix + column, cell) for column, cell in _cells(winding, models))
        elif isinstance(value, LoadModel):
            yield name, models.setdefault(value, f"model{len(models) + 1}")
        elif isinstance(value, PolynomialCost):
            yield f"{name}_polynomial", _grid([value.coefficients])
        elif isinstance(value, PiecewiseCost):
            yield f"{name}_points", _grid(value.points)
        elif isinstance(value, tuple):
            yield name, _grid(value if name in ("pq_limits", *CURVE_FIELDS) else [value])
        elif value is None:
            yield name, -math.inf if name.endswith("min") else math.inf
        else:
            yield name, _checked(value) if isinstance(value, str) else value


def _checked(text: str) -> str:
    kept = cell_text(as_text(text)) == text and len(text) < _MOST_CHARACTERS
    if not kept or _UNWRITABLE.search(text):
        raise InputError(f"a table cannot hold the text {text[:60]!r} exactly; write JSON instead")
    return text


def _nodes(nodes: Sequence[int]) -> str:
    text = " ".join(map(str, nodes))
    return text if len(nodes) > 1 or len(text) == 1 else f"[{text}]"


def _grid(rows: Iterable[Iterable[float]]) -> str:
    texts = (" ".join(repr(value).removesuffix(".0") for value in row) for row in rows)
    return f"[{' | '.join(texts)}]"


def _matrix(value: Any, part: str) -> Any:
    if not isinstance(value, tuple):
        return getattr(value, part)
    rows = [tuple(getattr(entry, part) for entry in row) for row in value]
    symmetric = rows == list(zip(*rows, strict=True))
    return _grid(row[: k + 1] if symmetric else row for k, row in enumerate(rows))


def _model(name: str, model: LoadModel) -> Iterator[Record]:
    yield {"model": name, "p": _grid(model.p), "q": _grid(model.q)}
    for piece in model.pieces:
        law = {"model": name, "p": _grid(piece.p), "q": _grid(piece.q)}
        yield law | {"vmin": piece.vmin, "vmax": piece.vmax}
