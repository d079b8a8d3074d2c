"""pandapower's tap controllers, as regulator controls."""

import json
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row, row_of
from opfrelax.network.components import Branch
from opfrelax.network.controls import PANEL_VOLTS, Control, RegulatorControl, UnmodelledControl
from opfrelax.network.taps import tapped_end

_DISCRETE, _CONTINUOUS = "DiscreteTapControl", "ContinuousTapControl"
_MOST_DEPTH = 4


def controls(grid: NetGrid, parts: Sequence[Any]) -> list[Control]:
    branches = {part.name: part for part in parts if isinstance(part, Branch)}
    found: dict[str, Control] = {}
    for row in grid.net.in_service("controller"):
        kind, fields = _opened(row.cells.get("object"))
        if kind not in (_DISCRETE, _CONTINUOUS):
            grid.remark(row, "not run; taps and set-points are as they stand")
            continue
        grid.remark(row, "acts only with local controls; otherwise its tap is as it stands")
        if kind == _CONTINUOUS:
            grid.remark(row, "moves its tap in whole steps, to the nearest voltage")
        for own in _each_transformer(row, fields):
            for target, control in _control(grid, own, kind, branches):
                twice = UnmodelledControl(control.name, target, "another controller moves it too")
                found[target] = twice if target in found else control
    return list(found.values())


def _opened(controller: Any) -> tuple[str, Mapping[str, Any]]:
    """The name of its class, and its attributes. One in a file is data, and is never built."""
    if not isinstance(controller, dict):
        return type(controller).__name__, getattr(controller, "__dict__", {})
    fields = _value(controller)
    return str(controller.get("_class")), fields if isinstance(fields, dict) else {}


def _value(value: Any, depth: int = 0) -> Any:
    """Without the wrappers that JSON gives objects and arrays."""
    if isinstance(value, dict) and "_object" in value and depth < _MOST_DEPTH:
        value = value["_object"]
        with suppress(ValueError, RecursionError):
            value = json.loads(value) if isinstance(value, str) else value
    if isinstance(value, list | tuple) and depth < _MOST_DEPTH:
        return [_value(entry, depth + 1) for entry in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _each_transformer(row: Row, attributes: Mapping[str, Any]) -> Iterator[Row]:
    """A controller may have a list of them, with a setting for each. Version 2 has other names."""
    names = {"tid": "element_index", "trafotable": "element", "_vm_set_pu": "vm_set_pu"}
    fields = {names.get(name, name): _value(value) for name, value in attributes.items()}
    indices = fields.get("element_index")
    for k in range(len(indices) if isinstance(indices, list) else 1):
        own = {n: v[k] if isinstance(v, list) and k < len(v) else v for n, v in fields.items()}
        yield row_of(row.table, row.index, own)


def _control(
    grid: NetGrid, row: Row, kind: str, branches: Mapping[str, Any]
) -> Iterator[tuple[str, Control]]:
    """With the name of the branch that it moves. A fault in it must not stop a held solve."""
    table, index = row.cells.get("element", "trafo"), row.cells.get("element_index")
    rows = grid.net.in_service(table) if table in ("trafo", "trafo3w") else []
    if (unit := next((own for own in rows if own.index == index), None)) is None:
        return
    tap_side = unit.cells.get("tap_side")
    names = (f"{unit.name}.tap", f"{unit.name}.{tap_side}", f"{unit.name}.hv", unit.name)
    if (branch := next((branches[name] for name in names if name in branches), None)) is None:
        return
    try:
        side = row.choice("side", ("hv", "mv", "lv"), "lv")
        bus = grid.bus(unit, f"{side}_bus").name
        if not getattr(branch, "tap_range", None):
            raise InputError("its tap has no equal steps of ratio")
        volts, band = _band(row, kind)
    except InputError as error:
        yield branch.name, UnmodelledControl(row.name, branch.name, str(error))
        return
    held = {grid.bus(source).name for source in grid.net.in_service("ext_grid")}
    if bus in held or not any(bus in (b.from_bus, b.to_bus) for b in branches.values()):
        return  # pandapower's does nothing there either
    # It senses the tapped end if both are on the high side, or neither is.
    end = tapped_end(branch) if (tap_side == "hv") == (side == "hv") else 1 - tapped_end(branch)
    remote = None if bus == (branch.from_bus, branch.to_bus)[end] else bus
    steps = 1 if kind == _DISCRETE else branch.tap_range[2]
    yield (
        branch.name,
        RegulatorControl(
            row.name, branch.name, volts, band, terminal=end + 1, bus=remote, max_steps=steps
        ),
    )


def _band(row: Row, kind: str) -> tuple[float, float]:
    """Its middle and its width, on a panel."""
    if kind == _CONTINUOUS:
        low = high = row.positive("vm_set_pu")
    else:
        low, high = row.positive("vm_lower_pu"), row.positive("vm_upper_pu")
    if low > high:
        row.refuse("vm_lower_pu", "is above vm_upper_pu")
    return round(PANEL_VOLTS * (low + high) / 2, 10), round(PANEL_VOLTS * (high - low), 10)
