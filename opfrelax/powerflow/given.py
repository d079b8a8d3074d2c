"""The power flow at set-points that a user gives, in physical units."""

import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from numbers import Real
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Ports, Setpoints
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses, set_voltages
from opfrelax.powerflow.operable import operable_flow
from opfrelax.result import PowerFlow

Given: TypeAlias = PowerFlow | pd.DataFrame | Mapping[str, Any]
_FIELDS = ("phase", "kw", "kvar", "setting", "vm_pu")


class _Wanted(NamedTuple):
    setpoints: Setpoints
    by_power: Array  # capacitors whose kvar is given, not their setting
    voltages: Array  # that each device port holds, or NaN


def flows_at_given(ports: Ports, given: Given, guesses: Sequence[Array]) -> Iterator[Flow]:
    """The operable flows at these set-points. `guesses` are node voltages to look near.

    A feeder has one. But where generators that hold a voltage are given a kvar instead, several
    voltages can yield it, and a simulator that is given any of them stays there.
    """
    wanted = _wanted(ports, given)
    for start in _starts(ports, given, wanted, guesses):
        with suppress(ConvergenceError):
            if flow := operable_flow(_solve(ports, wanted, start)):
                yield flow


def _starts(
    ports: Ports, given: Given, wanted: _Wanted, guesses: Sequence[Array]
) -> Iterator[Array | None]:
    """Yield the states to start from. None is a cold start."""
    usual = set_voltages(ports)
    released = np.isfinite(usual) & np.isnan(wanted.voltages)
    if released.any() and (state := _state_of(ports, given)) is not None:
        yield state
    yield None
    at_devices = [guess[ports.plus[ports.devices]] for guess in guesses]
    for guess in (usual, *at_devices) if released.any() else ():
        held = HeldBuses.among(ports, np.where(released, guess, wanted.voltages))
        with suppress(ConvergenceError):
            yield solve_flow(ports, wanted.setpoints, held=held).state


def _wanted(ports: Ports, given: Given) -> _Wanted:
    """Read the set-points. A capacitor's kvar is at the solved voltage; `setting` overrides it."""
    net, kva = ports.circuit.net, ports.circuit.kva
    device, source = ports.as_found.device.copy(), ports.as_found.source.copy()
    by_power, voltages = np.zeros(len(device), dtype=bool), set_voltages(ports)
    devices = {part.name: k for k, part in enumerate(net.devices)}
    sources = {part.name: k for k, part in enumerate(net.sources)}
    owner = ports.owner[ports.devices]
    phases = ports.circuit.nodes.number[ports.plus[ports.devices]]
    for name, row in _rows(given):
        if name in sources:
            source[sources[name]] = row.get("vm_pu", source[sources[name]])
            continue
        if name not in devices:
            raise InputError(f"set-points: there is no device or source {name!r}")
        own = np.flatnonzero((owner == devices[name]) & (phases == row.get("phase", phases)))
        if not len(own):
            raise InputError(f"set-points: {name!r} has no live phase {row.get('phase', '')}")
        if "kw" in row:
            device.real[own] = row["kw"] / kva / len(own)
            tied = own[np.isfinite(ports.ranges.q_per_p[own])]
            device.imag[tied] = device.real[tied] * ports.ranges.q_per_p[tied]
        if "setting" in row and ports.ranges.nameplate[own].all():
            device.imag[own] = row["setting"] * ports.ranges.nameplate[own]
        elif "kvar" in row:
            device.imag[own] = row["kvar"] / kva / len(own)
            by_power[own] = ports.ranges.susceptance[own]
        if "vm_pu" in row or "kvar" in row:
            voltages[own] = np.where(np.isnan(voltages[own]), np.nan, row.get("vm_pu", np.nan))
    return _Wanted(Setpoints(device, source), by_power, voltages)


def _solve(ports: Ports, wanted: _Wanted, start: Array | None) -> Flow:
    """Find the susceptances at which capacitors give the kvar that was asked of them."""
    (setpoints, by_power, voltages), v = wanted, np.ones(len(wanted.by_power))
    held = HeldBuses.among(ports, voltages)
    for _ in range(100):
        flow = solve_flow(ports, Setpoints(setpoints.device / v, setpoints.source), start, held)
        before, v = v, np.where(by_power, abs(flow.across[ports.devices]) ** 2, 1)
        if abs(v - before).max(initial=0) < 1e-11:
            return flow
        start = flow.state
    raise ConvergenceError("no capacitor settings give the kvar that was asked for")


def _state_of(ports: Ports, given: Given) -> Array | None:
    """The state with a result's own voltages, if `given` is a result of this circuit."""
    real = ports.circuit.nodes.number > 0
    if not isinstance(given, PowerFlow) or len(given.buses) != real.sum():
        return None
    state, buses = np.zeros(ports.circuit.size, dtype=complex), given.buses
    state[np.flatnonzero(real)] = buses.vm_pu * np.exp(1j * np.radians(buses.va_deg))
    return state


def _rows(given: Given) -> Iterator[tuple[str, dict[str, float]]]:
    if isinstance(given, PowerFlow):
        if given.buses.empty:
            raise InputError("set-points: this result has no operating point")
        yield from _rows(given.devices)
        yield from _rows(given.sources.rename(columns={"source": "device"}))
    elif isinstance(given, pd.DataFrame):
        if "device" not in given or not any(field in given for field in _FIELDS[1:]):
            raise InputError(
                "set-points: the table needs the column device, and kw, kvar or setting"
            )
        for row in given.to_dict("records"):
            known = {str(k): v for k, v in row.items() if k in _FIELDS and not pd.isna(v)}
            yield _checked(row["device"], known)
    elif isinstance(given, Mapping):
        for name, value in given.items():
            if isinstance(value, tuple | list) and len(value) == 2:
                value = {"kw": value[0], "kvar": value[1]}
            yield _checked(name, value)
    else:
        raise InputError("set-points must be a Result, a DataFrame or a mapping by device name")


def _checked(name: Any, row: Any) -> tuple[str, dict[str, float]]:
    known = isinstance(row, Mapping) and set(row) <= set(_FIELDS)
    if not known or not all(isinstance(v, Real) and math.isfinite(v) for v in row.values()):
        raise InputError(
            f"set-points of {name!r}: expected (kW, kvar), or finite numbers under "
            f"{', '.join(_FIELDS)}; not {row!r}"
        )
    return str(name), dict(row)
