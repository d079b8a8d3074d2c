"""The two Southern California Edison feeders.

The figures are from Tables 5.1 and 5.2 of L. Gan, *Distributed Load Control in Multiphase Radial
Networks* (Caltech, 2015), and the devices are modelled as in its §6.5.2.
"""

import math
from collections.abc import Iterator

from opfrelax.cases.tables import Row, rows
from opfrelax.network.components import Bus, Line, Source, Switch
from opfrelax.network.devices import Capacitor, Device, Inverter, Load
from opfrelax.network.model import Network

_KV = 12.0
_POWER_FACTOR = 0.9
_NOTES = {
    "sce47": ["Bus 1's 30 MVA load and 6 Mvar capacitor are at the substation, and are left out."]
}


def build(name: str) -> Network:
    buses = rows(name, "buses")
    return Network(
        name=name,
        kind="single-phase",
        buses=[Bus(row["bus"], _KV) for row in buses],
        sources=[Source("substation", "1")],
        branches=[_branch(row) for row in rows(name, "lines")],
        loads=[_load(row) for row in buses if row["peak_load_mva"]],
        devices=[device for row in buses for device in _devices(row)],
        notes=_NOTES.get(name, ()),
    )


def _branch(row: Row) -> Line | Switch:
    start, end = row["from_bus"], row["to_bus"]
    z_ohm = complex(float(row["r_ohm"]), float(row["x_ohm"]))
    name = f"{start}-{end}"
    return Line(name, start, end, z_ohm) if z_ohm else Switch(name, start, end)


def _load(row: Row) -> Load:
    kva = 1e3 * float(row["peak_load_mva"])
    kw, kvar = kva * _POWER_FACTOR, kva * math.sqrt(1 - _POWER_FACTOR**2)
    return Load(f"load{row['bus']}", row["bus"], kw, kvar)


def _devices(row: Row) -> Iterator[Device]:
    bus = row["bus"]
    if row["capacitor_mvar"]:
        yield Capacitor(f"cap{bus}", bus, 1e3 * float(row["capacitor_mvar"]), constant_kvar=True)
    if row["pv_mw"]:
        nameplate = 1e3 * float(row["pv_mw"])
        yield Inverter(f"pv{bus}", bus, nameplate, nameplate, curtailable=True)
