"""What each PV system, generator and storage unit gives in the engine's own time series."""

from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.connections import part_names
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.generators import available_kw, dispatch, ties_vars_to_power
from opfrelax.io.opendss.kinds import DISPATCHERS, GENERATORS
from opfrelax.io.opendss.reader import read_master
from opfrelax.io.opendss.time_steps import TOLERANCE, TimeSteps, shapes_of
from opfrelax.io.series import refuse_too_large
from opfrelax.network.devices import Inverter
from opfrelax.network.solar import Plant, offered_kw

_HOLDS_VOLTAGE = 3  # a generator's Model
_NOISE = 100 * TOLERANCE  # of a device's rating


def device_columns(
    engine: Engine, steps: TimeSteps, master: Path, notes: list[str]
) -> dict[str, Array]:
    devices = engine.elements(*GENERATORS)
    if not any(map(engine.elements, DISPATCHERS)):  # a year of solves is dear
        devices = [device for device in devices if _may_move(device, steps.kind)]
    read = (
        {d.name: d for d in read_master(master).devices if isinstance(d, Plant)} if devices else {}
    )
    devices = [device for device in devices if part_names(device) & read.keys()]
    if not devices:
        return {}
    refuse_too_large(steps.length, len(devices))
    set_before = [_set_kva(device) for device in devices]
    controlled = bool(engine.elements("storagecontroller"))
    columns = {}
    for device, before, *run in zip(
        devices, set_before, *_run(engine, devices, steps, notes), strict=True
    ):
        driven = any(shapes_of(device, steps.kind)) or (controlled and device.kind == "storage")
        for prefix, values in _columns(device, read, driven, before, *run):
            columns[f"{prefix}:{device.name}"] = values + 0.0
    return columns


def _may_move(device: Element, kind: str) -> bool:
    """False only for a constant-power plant or generator that follows nothing."""
    if device.kind == "storage" or device.integer("model") != 1 or any(shapes_of(device, kind)):
        return True
    return device.kind == "generator" and any(map(device.number, ("dispvalue", "fuelkwh")))


def _set_kva(device: Element) -> complex:
    return device.generator_dispatch() if device.kind == "generator" else dispatch(device)


def _run(
    engine: Engine, devices: Sequence[Element], steps: TimeSteps, notes: list[str]
) -> tuple[Array, Array, Array]:
    """Devices × steps: the kVA that each is set to, the kVA that it gives, and the sun's kW."""
    wanted, given = np.zeros((2, len(devices), steps.length), dtype=complex)
    batch, sun, unsolved = Batch(devices), np.zeros(given.shape), 0
    for k, solved in enumerate(steps.run(engine)):
        wanted[:, k] = [_set_kva(device) for device in devices]
        sun[:, k] = [available_kw(d) if d.kind == "pvsystem" else 0 for d in devices]
        given[:, k] = -batch.drawn_kva() if solved else wanted[:, k]
        unsolved += not solved
    if unsolved:
        notes.append(
            f"OpenDSS's own run did not settle in {unsolved:,} of {steps.length:,} steps. "
            "In those, each device gives what it is set to."
        )
    noise = _NOISE * np.array([[device.number("kva")] for device in devices])
    return wanted, np.where(abs(given - wanted) <= noise, wanted, given), sun


def _columns(
    device: Element,
    read: Mapping[str, Plant],
    driven: bool,
    before: complex,
    wanted: Array,
    given: Array,
    sun: Array,
) -> Iterator[tuple[str, Array]]:
    """Yield a device's columns, which hold what a shape or dispatcher decides, and no more."""
    parts = [read[name] for name in sorted(part_names(device) & read.keys())]
    rating, most = device.number("kva"), sum(part.kva or np.inf for part in parts)

    def differs(values: Array, expected: Array | float) -> bool:
        return bool(abs(values - expected).max() > _NOISE * rating)

    kw: Array | float = sum(part.kw for part in parts)
    kvar: Array | float = sum(part.kvar for part in parts)
    if device.kind == "pvsystem":
        if driven or differs(sun, sum(map(offered_kw, parts))):
            yield "kw", sun
            kw = np.minimum(sun, min(rating, device.number("pmpp") * device.number("%pmpp") / 100))
            spare = np.sqrt(rating**2 - kw**2)
            awake = sun >= sum(part.wake_kw for part in parts if isinstance(part, Inverter))
            kvar = np.clip(kvar, -spare, spare) * awake
    elif driven or differs(wanted.real, before.real):
        if device.kind == "storage":
            holds_kvar = ties_vars_to_power(device)
        else:
            holds_kvar = device.integer("model") != _HOLDS_VOLTAGE
        yield "kw", (kw := given.real if holds_kvar else given.real.clip(-most, most))
        if holds_kvar:
            yield "kvar", (kvar := given.imag)
    if differs(given.real, kw):
        yield "found_kw", given.real
    if differs(given.imag, kvar):
        yield "found_kvar", given.imag
