"""Load shapes as the columns of a scenario table, at the steps of OpenDSS's own time series.

A load's power follows from its shape by a formula. A device's has a memory (an inverter's cut-in,
a store's charge), so the engine steps through time to give it.
"""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import listed
from opfrelax.errors import InputError, naming
from opfrelax.io.opendss.engine import Element, Engine, EngineError
from opfrelax.io.opendss.generators import available_kw, dispatch
from opfrelax.io.opendss.kinds import GENERATORS
from opfrelax.io.opendss.load_laws import FIXED_KVAR
from opfrelax.io.opendss.reader import compiled
from opfrelax.io.opendss.snapshot import CONTROLS_UNSETTLED, solve_snapshot
from opfrelax.io.series import Series, refuse_too_large

_DAY = 86400.0
_FIXED, _EXEMPT = 1, 2  # a load's Status
_HOLDS_VOLTAGE = 3  # a generator's Model
_EDGE = 1  # a shape's Interpolation


class _Shape:
    """A LoadShape, or a TShape of temperatures. `hours` is empty if it is evenly spaced."""

    def __init__(self, shape: Element) -> None:
        self.source, self.count = shape, shape.integer("npts")
        if shape.kind == "loadshape" and shape.integer("memorymapping"):
            raise InputError(f"{shape.name} is memory-mapped, and not read; set MemoryMapping=No")
        self.interval = shape.number("interval")
        self.hours = np.array([] if self.interval > 0 else shape.numbers("hour"))
        if self.count > 1 and self.interval <= 0 and not (np.diff(self.hours) > 0).any():
            raise InputError(f"{shape.name} has neither an interval nor hours that rise")

    @property
    def step_seconds(self) -> float:
        """The longest step that meets every point."""
        if self.interval > 0:
            return round(3600 * self.interval, 6)
        return float(np.gcd.reduce(np.rint(3600 * self.hours).astype(int)) or 1)

    @property
    def seconds(self) -> float:
        return 3600 * float(self.count * self.interval if self.interval > 0 else self.hours.max())

    def at(self, hours: Array, multipliers: str) -> Array | None:
        """As the engine looks it up, where it repeats. None if the shape has no such values."""
        values = np.array(self.source.numbers(multipliers))
        if len(values) < max(self.count, 1):
            return None
        edge = self.source.integer("interpolation") == _EDGE
        if self.count == 1:
            return np.full(len(hours), values[0])
        if self.interval > 0:
            place = (np.floor if edge else np.rint)(hours / self.interval).astype(int) - 1
            return np.asarray(values[place % self.count])
        hours = np.where(hours > self.hours[-1], hours % self.hours[-1], hours)
        if edge:
            return np.append(0, values)[np.searchsorted(self.hours, hours + 1e-5)]
        return np.asarray(np.interp(hours, self.hours, values))


def read_shapes(master: str, kind: str) -> Series:
    with naming(path := Path(master)), compiled(path) as (engine, _):
        solve_snapshot(engine, [])  # which disables what is open, and settles the controls
        loads = [e for e in engine.elements("load") if _follows(e, kind) and any(e.terminals[0][1])]
        devices = _moving_devices(engine, kind)
        shapes = {s.name: _Shape(s) for e in (*loads, *devices) for s in _shapes_of(e, kind)}
        step, count, notes = _steps([s for s in shapes.values() if s.count > 1], kind)
        refuse_too_large(count, len(loads) + len(devices))
        hour, second = np.divmod(step * np.arange(1, count + 1), 3600)
        hours, load_mult = hour + second / 3600, engine.call("Solution_Get_LoadMult")
        columns: dict[str, Array] = {}
        for load in loads:
            columns |= _load_columns(load, shapes[load.linked(kind)], hours, kind, load_mult)
        notes += _left_out(engine, kind)
        if devices:
            columns |= _device_columns(engine, devices, kind, step, count, notes)
        return Series(columns, step, None, notes)


def _follows(element: Element, kind: str) -> bool:
    fixed = element.kind in ("load", "generator") and element.integer("status") == _FIXED
    return bool(element.linked(kind)) and not fixed


def _moving_devices(engine: Engine, kind: str) -> list[Element]:
    dispatched = bool(engine.elements("storagecontroller"))
    devices = (device for own in GENERATORS for device in engine.elements(own))
    return [
        device
        for device in devices
        if any(device.terminals[0][1])
        and (any(_shapes_of(device, kind)) or (dispatched and device.kind == "storage"))
    ]


def _shapes_of(element: Element, kind: str) -> Iterator[Element]:
    if _follows(element, kind) and (shape := element.linked_element(kind, "loadshape")):
        yield shape
    if element.kind == "pvsystem" and (shape := element.linked_element(f"t{kind}", "tshape")):
        yield shape


def _steps(shapes: Sequence[_Shape], kind: str) -> tuple[float, int, list[str]]:
    """The finest shape's step in seconds; and enough of them for a day, or the longest shape."""
    if not shapes:
        other = "yearly" if kind == "daily" else "daily"
        raise InputError(f"no load or device follows a {kind} shape; it may have {other} ones")
    step, longest = min(s.step_seconds for s in shapes), max(s.seconds for s in shapes)
    if step <= 0:
        raise InputError("a shape's interval is under a microsecond")
    cut = kind == "daily" and longest > _DAY + step / 2
    notes = ["Daily shapes that are longer than a day are cut to 24 hours."] * cut
    return step, max(round((_DAY if kind == "daily" else longest) / step), 1), notes


def _load_columns(
    load: Element, shape: _Shape, hours: Array, kind: str, load_mult: float
) -> dict[str, Array]:
    name, p, q = load.name, shape.at(hours, "mult"), shape.at(hours, "qmult")
    p = np.ones(len(hours)) if p is None else p
    steady_kvar = load.integer("model") in FIXED_KVAR
    if shape.source.integer("useactual"):
        # Where no kvar is stated, the engine keeps a power factor only if the script gave one.
        pf = load.number("pf") if load.order_set("pf") > load.order_set("kvar") else 1.0
        tied = p * math.copysign(math.sqrt(1 / pf**2 - 1), pf)
        q = tied if q is None else np.where(q == 0, tied, q)
        q = np.full(len(hours), load.number("kvar")) if steady_kvar else q
        return {f"kw:{name}": p, f"kvar:{name}": q}
    scale = load_mult if kind == "yearly" and load.integer("status") == _EXEMPT else 1.0
    if steady_kvar:
        return {f"load_p:{name}": scale * p}
    if q is None and p.min() >= 0:
        return {f"load:{name}": scale * p}
    return {f"load_p:{name}": scale * p, f"load_q:{name}": scale * (p if q is None else q)}


def _device_columns(
    engine: Engine, devices: Sequence[Element], kind: str, step: float, count: int, notes: list[str]
) -> dict[str, Array]:
    """A generator's kvar is stated too, since its shape moves both."""
    engine.run(f"set mode={kind} stepsize={step!r} number=1 hour=0 sec=0 demandinterval=no")
    engine.call("Solution_Set_Tolerance", 1e-6)
    power, unsolved = np.zeros((len(devices), count), dtype=complex), 0
    for k in range(count):
        try:
            engine.call("Solution_Solve")
        except EngineError as error:
            if error.number != CONTROLS_UNSETTLED:
                raise InputError(f"OpenDSS cannot solve step {k + 1}: {error}") from None
        unsolved += not engine.call("Solution_Get_Converged")
        power[:, k] = [_power(device) for device in devices]
    if unsolved:
        notes.append(f"OpenDSS's own run did not converge in {unsolved:,} of {count:,} steps.")
    columns = {f"kw:{device.name}": own.real for device, own in zip(devices, power, strict=True)}
    for device, own in zip(devices, power, strict=True):
        if device.kind == "generator" and device.integer("model") != _HOLDS_VOLTAGE:
            columns[f"kvar:{device.name}"] = own.imag
    return columns


def _power(device: Element) -> complex:
    if device.kind == "pvsystem":
        return available_kw(device)
    return device.generator_dispatch() if device.kind == "generator" else dispatch(device)


def _left_out(engine: Engine, kind: str) -> Iterator[str]:
    sources = [
        e.name for own in ("vsource", "isource") for e in engine.elements(own) if e.linked(kind)
    ]
    if sources:
        yield f"The shapes of sources are not used: {listed(sources)}."
    if curved := [load.name for load in engine.elements("load") if load.linked("cvrcurve")]:
        yield f"CVR curves are not used: {listed(curved)}."
    if engine.elements("regcontrol") or engine.elements("capcontrol"):
        yield "Regulator and capacitor controls do not act from step to step, as OpenDSS's would."
