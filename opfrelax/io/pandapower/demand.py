"""Loads, motors, shunts and ward equivalents."""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any

from opfrelax.io.pandapower.generation import is_controllable, power
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.network.components import Line, Shunt
from opfrelax.network.devices import Generator, Load
from opfrelax.network.load_model import CONSTANT_POWER, LoadModel

_PQ_TABLES = ("sgen", "storage", "motor", "ward", "xward", "asymmetric_load", "asymmetric_sgen")


def demand(grid: NetGrid) -> Iterator[Load | Shunt | Line | Generator]:
    yield from _loads(grid)
    for row in grid.connected("asymmetric_load"):
        grid.remark(row, "the phases are summed, as in runpp")
        yield _load(grid, row, power(row))
    for row in grid.connected("motor"):
        yield _load(grid, row, _motor_power(row))
    for row in grid.connected("shunt"):
        yield _shunt(grid, row)
    for row in (*grid.connected("ward"), *grid.connected("xward")):
        yield from _ward(grid, row)


def _load(grid: NetGrid, row: Row, kva: complex, model: LoadModel = CONSTANT_POWER) -> Load:
    return Load(row.name, grid.bus(row).name, kva.real, kva.imag, model=model)


def _loads(grid: NetGrid) -> Iterator[Load]:
    models_at: dict[Any, set[LoadModel]] = defaultdict(set)
    for row in grid.connected("load"):
        model = _model(grid, row)
        models_at[grid.joined[grid.bus(row).name]].add(model)
        if not is_controllable(row):
            yield _load(grid, row, power(row), model)
        elif model != CONSTANT_POWER:
            grid.remark(row, "controllable, so taken to be of constant power")
    for row in (row for table in _PQ_TABLES for row in grid.connected(table)):
        models_at[grid.joined[grid.bus(row).name]].add(CONSTANT_POWER)
    for bus in (bus for bus, models in models_at.items() if len(models) > 1):
        grid.remark(
            f"bus {bus}",
            "each element keeps its own voltage dependence, where runpp applies the loads' "
            "mean to all of a bus's power",
        )


def _model(grid: NetGrid, row: Row) -> LoadModel:
    def shares(axis: str) -> Sequence[float]:
        z, i = (
            row.number(f"const_{k}_{axis}_percent", row.number(f"const_{k}_percent", 0)) / 100
            for k in "zi"
        )
        if z + i > 1 + 1e-9:
            row.refuse(f"const_z_{axis}_percent", "with the constant current, is above 100")
        return z, i, 1 - z - i

    p, q = shares("p"), shares("q")
    varies = any((*p[:2], *q[:2])) and grid.net.options.flag("voltage_depend_loads", True)
    return LoadModel.zip(p, q) if varies else CONSTANT_POWER


def _motor_power(row: Row) -> complex:
    kw = 1e3 * row.number("pn_mech_mw") * row.number("scaling", 1)
    kw *= row.number("loading_percent", 100) / row.positive("efficiency_percent", 100)
    if (cos_phi := row.positive("cos_phi")) > 1:
        row.refuse("cos_phi", "is above 1")
    return complex(kw, abs(kw) * math.tan(math.acos(cos_phi)))


def _shunt(grid: NetGrid, row: Row) -> Shunt:
    bus, powers, steps = grid.bus(row), row, row.number("step", 1)
    if row.flag("step_dependency_table"):
        powers, steps = grid.characteristic(row, "shunt_characteristic_table", "step"), 1
    mva = complex(powers.number("p_mw", 0), -powers.number("q_mvar")) * steps
    return Shunt(row.name, bus.name, mva / row.positive("vn_kv", bus.kv) ** 2)


def _ward(grid: NetGrid, row: Row) -> Iterator[Load | Shunt | Line | Generator]:
    bus = grid.bus(row)
    yield _load(grid, row, 1e3 * complex(row.number("ps_mw"), row.number("qs_mvar")))
    mva = complex(row.number("pz_mw"), -row.number("qz_mvar"))
    yield Shunt(row.name, bus.name, mva / bus.kv**2)
    if row.table == "xward":
        vm_pu = row.positive("vm_pu")
        inner = grid.add_bus(f"{row.name}.internal", bus, (vm_pu, vm_pu)).name
        yield Line(row.name, bus.name, inner, complex(row.number("r_ohm"), row.number("x_ohm")))
        yield Generator(row.name, inner, kw_max=0.0, vm_pu=vm_pu)
