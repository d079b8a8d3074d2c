"""The buses of a net, the ends of its branches, and the notes taken on the way."""

import json
from collections import defaultdict
from dataclasses import replace
from typing import Any

from networkx.utils import UnionFind

from opfrelax._words import listed
from opfrelax.io.pandapower.net import Net, Row
from opfrelax.network.components import Bus

_SWITCHED = {"l": "line", "t": "trafo", "t3": "trafo3w"}
_NO_LIMITS = 0.0, 2.0  # as pandapower spells it


class NetGrid:
    def __init__(self, net: Net) -> None:
        self.net = net
        self.joined: UnionFind[str] = UnionFind()  # buses that closed switches make one
        self.tied: set[str] = set()  # lines that are kept as open switches
        self._remarks: dict[str, dict[str, None]] = defaultdict(dict)  # each name once
        self._steps: dict[str, dict[tuple[float, float], Row]] = {}
        old_places = {row.index: row for row in _old_coordinates(net)}
        self._known = {row.index: _bus(row, old_places) for row in net.rows("bus")}
        for row in _starting_voltages(net):
            if row.index in self._known and row.number("vm_pu", 0) > 0:
                vm, va = row.number("vm_pu"), row.number("va_degree", 0)
                self._known[row.index] = replace(
                    self._known[row.index], start_vm_pu=vm, start_va_deg=va
                )
        self.buses = {str(row.index): self._known[row.index] for row in net.in_service("bus")}
        self._open = {
            (_SWITCHED[kind], row.reference("element"), self.bus(row).name): row.name
            for row in net.rows("switch")
            if (kind := row.choice("et", ("b", *_SWITCHED))) != "b" and not row.flag("closed", True)
        }

    def bus(self, row: Row, column: str = "bus") -> Bus:
        """The bus that a cell refers to, in service or not."""
        index = row.reference(column)
        if index not in self._known:
            row.refuse(column, f"there is no bus {index}")
        return self._known[index]

    def connected(self, table: str) -> list[Row]:
        return [row for row in self.net.in_service(table) if self.bus(row).name in self.buses]

    def end(self, row: Row, side: str) -> Bus:
        """Where a branch ends. If it is open there, it is still charged from its other end."""
        bus = self.bus(row, f"{side}_bus")
        switched = (row.table, row.index, bus.name) in self._open
        if switched and self.net.options.flag("neglect_open_switch_branches"):
            return Bus("", bus.kv)
        if switched or (row.table == "line" and bus.name not in self.buses):
            return self.add_bus(f"{row.name}.{side}", bus)
        return bus

    def open_switch(self, row: Row, bus: Bus) -> str:
        """The name of the one between a branch and that bus, if there is one."""
        return self._open.get((row.table, int(row.index), bus.name), "")

    def add_bus(self, name: str, beside: Bus, limits: tuple[float, float] = _NO_LIMITS) -> Bus:
        self.buses[name] = replace(beside, name=name, vmin=limits[0], vmax=limits[1])
        return self.buses[name]

    def characteristic(self, row: Row, table: str, step_column: str) -> Row:
        """The row of a characteristic table for the step that an element is on."""
        if table not in self._steps:
            self._steps[table] = {
                (entry.number("id_characteristic"), entry.number("step")): entry
                for entry in self.net.rows(table)
            }
        key = row.number("id_characteristic_table"), row.number(step_column)
        if key not in self._steps[table]:
            row.refuse(step_column, f"{table} has no step {key[1]:g} for id {key[0]:g}")
        return self._steps[table][key]

    def remark(self, about: object, text: str) -> None:
        self._remarks[text][str(about)] = None

    def notes(self) -> list[str]:
        return [
            f"{listed(list(names), last=', ')}: {text}." for text, names in self._remarks.items()
        ]


def _starting_voltages(net: Net) -> list[Row]:
    """`runpp` starts from its last results only if it is told to."""
    init, vm, va = (net.options.cells.get(key) for key in ("init", "init_vm_pu", "init_va_degree"))
    return net.rows("res_bus") if init == "results" or vm == va == "results" else []


def _old_coordinates(net: Net) -> list[Row]:
    """Before version 3 they had a table of their own."""
    return net.rows("bus_geodata") if "x" in net.columns("bus_geodata") else []


def _bus(row: Row, old_places: dict[Any, Row]) -> Bus:
    old = old_places.get(row.index)
    place: list[Any]
    place = [old.cells.get("x"), old.cells.get("y")] if old else _point(row.cells.get("geo"))
    sound = len(place) == 2 and all(type(v) in (int, float) and abs(v) < 1e15 for v in place)
    return Bus(
        str(row.index),
        row.positive("vn_kv"),
        vmin=row.limit("min_vm_pu"),
        vmax=row.limit("max_vm_pu"),
        xy=(float(place[0]), float(place[1])) if sound else None,
    )


def _point(geo: Any) -> list[Any]:
    """Coordinates only serve pictures, so any that are not a GeoJSON point are dropped."""
    try:
        return list((json.loads(geo) if isinstance(geo, str) else geo)["coordinates"][:2])
    except (ValueError, TypeError, LookupError, RecursionError):
        return []
