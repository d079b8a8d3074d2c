"""Lines, impedances and bus-bus switches, and the π section that every branch becomes."""

import cmath
import math
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.network.components import Branch, Bus, Line, Regulator, Switch, TwoPort
from opfrelax.network.ties import as_tie

_PER_KELVIN = 0.004  # pandapower's temperature coefficient, where a line has none


@dataclass(frozen=True)
class Section:
    """An ideal transformer at the from end, then a π section in ohms on the to side."""

    z: complex
    y_from: complex = 0j
    y_to: complex = 0j
    ratio: float = 1.0
    shift_deg: float = 0.0
    z_back: complex | None = None  # as seen from the to end, if that differs

    def branch(self, name: str, start: Bus, end: Bus, **fields: Any) -> Line | TwoPort:
        z_back = self.z if self.z_back is None else self.z_back
        if self.y_from == self.y_to and z_back == self.z:
            return Line(
                name,
                start.name,
                end.name,
                self.z,
                y_siemens=2 * self.y_from,
                ratio=self.ratio,
                shift_deg=self.shift_deg,
                **fields,
            )
        tap = cmath.rect(self.ratio, math.radians(self.shift_deg))
        admittance = [
            [(1 / self.z + self.y_from) / self.ratio**2, -1 / self.z / tap.conjugate()],
            [-1 / z_back / tap, 1 / z_back + self.y_to],
        ]
        return TwoPort(name, start.name, end.name, admittance, **fields)


def rated_amps(mva: float, kv: float) -> float:
    return 1e3 * mva / kv / math.sqrt(3)


def rating(grid: NetGrid, row: Row, unit: str, nameplate: float | None) -> dict[str, float]:
    """A limit if there is a `max_loading_percent`, of which 0 is none; and otherwise a rating."""
    if not nameplate:
        return {}
    rated = nameplate * row.positive("df", 1) * row.positive("parallel", 1)
    if share := row.limit("max_loading_percent", 0.01):
        return {f"max_{unit}": share * rated}
    grid.remark(row, "no max_loading_percent, so the rating is no limit")
    return {f"rated_{unit}": rated}


def branches(grid: NetGrid) -> Iterator[Branch]:
    for table, build in (("line", _line), ("impedance", _impedance)):
        yield from (row.built(partial(build, grid)) for row in grid.net.in_service(table))
    for row in grid.net.rows("switch"):
        if row.cells["et"] == "b":
            yield from _switch(grid, row)
    yield from _ties(grid)


def _ties(grid: NetGrid) -> Iterator[Switch]:
    """A line that hangs from one end gets its open switch back. A dead one is a switch itself."""
    for row in grid.net.rows("line"):
        with suppress(InputError):  # pandapower does not read a line that is out of service
            start, end = (grid.bus(row, f"{side}_bus") for side in ("from", "to"))
            if not {start.name, end.name} <= grid.buses.keys():
                continue
            switches = [grid.open_switch(row, bus) for bus in (start, end)]
            neglected = any(switches) and grid.net.options.flag("neglect_open_switch_branches")
            if all(switches) or neglected or not row.flag("in_service", True):
                if tie := as_tie(_line_between(grid, row, start, end)):
                    grid.tied.add(row.name)
                    grid.remark(row, "out of service or open, kept as an open switch")
                    yield tie
            elif any(switches):
                side, bus = ("from", start) if switches[0] else ("to", end)
                name = switches[0] or switches[1]
                yield Switch(name, f"{row.name}.{side}", bus.name, closed=False)


def _line(grid: NetGrid, row: Row) -> Branch:
    return _line_between(grid, row, grid.end(row, "from"), grid.end(row, "to"))


def _line_between(grid: NetGrid, row: Row, start: Bus, end: Bus) -> Branch:
    km, parallel = row.number("length_km"), row.positive("parallel", 1)
    resistance = row.number("r_ohm_per_km")
    if grid.net.options.flag("consider_line_temperature"):
        rise = row.number("temperature_degree_celsius") - 20
        resistance *= 1 + rise * row.number("alpha", _PER_KELVIN)
    omega = 2 * math.pi * grid.net.settings.positive("f_hz", 50)
    y = complex(1e-6 * row.number("g_us_per_km", 0), 1e-9 * omega * row.number("c_nf_per_km"))
    # pandapower works in per unit of the from bus, so unequal bases make a transformer.
    ratio = start.kv / end.kv
    z = complex(resistance, row.number("x_ohm_per_km")) * km / parallel / ratio**2
    half = y * km * parallel * ratio**2 / 2
    limits = rating(grid, row, "amps", row.limit("max_i_ka", 1e3))
    line = Section(z, half, half, ratio).branch(row.name, start, end, **limits)
    return replace(line, length_km=km) if isinstance(line, Line) and km > 0 else line


def _impedance(grid: NetGrid, row: Row) -> Branch:
    start, end = grid.end(row, "from"), grid.end(row, "to")
    mva = row.positive("sn_mva")
    base = end.kv**2 / mva
    z, z_back = (
        complex(row.number(f"r{way}_pu"), row.number(f"x{way}_pu")) * base for way in ("ft", "tf")
    )
    y_from, y_to = (
        complex(row.number(f"g{side}_pu", 0), row.number(f"b{side}_pu", 0)) / base for side in "ft"
    )
    section = Section(z, y_from, y_to, start.kv / end.kv, z_back=z_back)
    amps = rated_amps(mva, end.kv)
    return section.branch(row.name, start, end, max_amps=amps, from_amps_ratio=end.kv / start.kv)


def _switch(grid: NetGrid, row: Row) -> Iterator[Branch]:
    start, end = grid.bus(row), grid.bus(row, "element")
    if start is end or start.name not in grid.buses or end.name not in grid.buses:
        return
    ohms, ratio = row.number("z_ohm", 0), start.kv / end.kv
    amps = row.limit("in_ka", 1e3) or None
    if not row.flag("closed", True):
        yield Switch(row.name, start.name, end.name, closed=False, rated_amps=amps)
    elif ohms > 0:
        direction = complex(grid.net.options.number("switch_rx_ratio", 2), 1)
        z = ohms * direction / abs(direction) / ratio**2
        yield Section(z, ratio=ratio).branch(row.name, start, end, rated_amps=amps)
    elif grid.joined[start.name] == grid.joined[end.name]:
        grid.remark(row, "left out, as other closed switches join the same buses")
    else:
        grid.joined.union(start.name, end.name)
        ends = row.name, start.name, end.name
        if ratio == 1:
            yield Switch(*ends, rated_amps=amps)
        else:
            yield Regulator(*ends, 1 / ratio, rated_amps=amps)
