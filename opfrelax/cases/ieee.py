"""The IEEE PES distribution test feeders, with the figures and names of EPRI's OpenDSS models.

In the tables, a line code's matrices are lower triangles, row by row, for `per_ft` feet of line. A
regulator has a `tap_step`, where OpenDSS's controls leave it. A load's `model` is OpenDSS's number.
`kv` is line-to-line, except on a single wye element.
"""

import math
from typing import Any

from opfrelax.cases.tables import Row, rows
from opfrelax.io.opendss.load_laws import LoadLaw, load_model
from opfrelax.network.components import Bus, Connection, Line, Source, Transformer, Winding
from opfrelax.network.devices import Capacitor, Load
from opfrelax.network.model import Network

_SIEMENS_PER_NF = 2 * math.pi * 60 * 1e-9
_TAP_RANGE = (0.9, 1.1, 32)
_TAP_STEP = 0.00625


def build(name: str) -> Network:
    codes = {row["code"]: row for row in rows(name, "linecodes")}
    return Network(
        name=name,
        kind="multiphase",
        buses=[_bus(row) for row in rows(name, "buses")],
        sources=[_source(row) for row in rows(name, "source")],
        branches=[
            *(_transformer(row) for row in rows(name, "transformers")),
            *(_line(row, codes[row["code"]]) for row in rows(name, "lines")),
        ],
        loads=[_load(row) for row in rows(name, "loads")],
        devices=[_capacitor(row) for row in rows(name, "capacitors")],
    )


def _bus(row: Row) -> Bus:
    xy = (float(row["x"]), float(row["y"])) if row["x"] else None
    return Bus(row["bus"], float(row["kv"]), phases=_phases(row), xy=xy)


def _source(row: Row) -> Source:
    z1, z0 = (complex(float(row[f"r{k}_ohm"]), float(row[f"x{k}_ohm"])) for k in "10")
    return Source(
        "vsource.source",
        row["bus"],
        vm_pu=float(row["vm_pu"]),
        va_deg=float(row["va_deg"]),
        z_ohm=[[(z0 - z1) / 3 + z1 * (i == j) for j in range(3)] for i in range(3)],
    )


def _transformer(row: Row) -> Transformer:
    def winding(end: str, tap: float) -> Winding:
        return Winding(
            row[f"{end}_bus"],
            float(row[f"{end}_kv"]),
            nodes=_phases(row),
            connection=_connection(row[f"{end}_connection"]),
            r_percent=float(row["r_percent"]) / 2,
            tap=tap,
        )

    return Transformer(
        f"transformer.{row['name']}",
        [winding("from", 1.0), winding("to", 1 + _TAP_STEP * int(row["tap_step"] or 0))],
        float(row["kva"]),
        float(row["x_percent"]),
        antifloat_ppm=float(row["antifloat_ppm"]),
        tap_range=_TAP_RANGE if row["tap_step"] else None,
    )


def _line(row: Row, code: Row) -> Line:
    phases, length = _phases(row), float(row["length_ft"]) / float(code["per_ft"])
    r, x, c = ([float(v) for v in code[column].split()] for column in ("r_ohm", "x_ohm", "c_nf"))
    return Line(
        f"line.{row['name']}",
        row["from_bus"],
        row["to_bus"],
        _symmetric([length * complex(*z) for z in zip(r, x, strict=True)], len(phases)),
        y_siemens=_symmetric([1j * length * _SIEMENS_PER_NF * nf for nf in c], len(phases)),
        from_nodes=phases,
        to_nodes=phases,
    )


def _symmetric(triangle: list[complex], size: int) -> list[list[complex]]:
    return [
        [triangle[math.comb(max(i, j) + 1, 2) + min(i, j)] for j in range(size)]
        for i in range(size)
    ]


def _load(row: Row) -> Load:
    model = load_model(LoadLaw(int(row["model"]), vmin=float(row["vmin_pu"])))
    kw, kvar = float(row["kw"]), float(row["kvar"])
    return Load(f"load.{row['name']}", row["bus"], kw, kvar, model=model, **_elements(row))


def _capacitor(row: Row) -> Capacitor:
    return Capacitor(f"capacitor.{row['name']}", row["bus"], float(row["kvar"]), **_elements(row))


def _elements(row: Row) -> dict[str, Any]:
    phases, connection = _phases(row), _connection(row["connection"])
    line_to_line = connection == "wye" and len(phases) > 1
    kv = float(row["kv"]) / (math.sqrt(3) if line_to_line else 1)
    return {"phases": phases, "connection": connection, "kv": kv}


def _phases(row: Row) -> list[int]:
    return [int(node) for node in row["phases"].split()]


def _connection(text: str) -> Connection:
    return "delta" if text == "delta" else "wye"
