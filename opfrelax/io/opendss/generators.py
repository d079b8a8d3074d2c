"""PV systems, generators and storage: their output in the snapshot, and their limits."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.opendss import connections
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Bus
from opfrelax.network.devices import Generator, Inverter


def generator_parts(
    element: Element, buses: Mapping[str, Bus], tolerance: float | None
) -> Iterator[Inverter | Generator]:
    """A device whose phases give unequal power becomes one component a phase.

    `tolerance` is that of the engine's solution. Without one, the device gives what it is set to.
    """
    bus, nodes = element.terminals[0]
    if not any(nodes):
        return
    limits = _LIMITS[element.kind](element)
    if tolerance is not None and (volts := element.volts()).any():
        outputs, balanced = _outputs(element, volts, 100 * tolerance * limits["kva"])
    else:
        outputs, balanced = np.full(element.phases, dispatch(element) / element.phases), True
    for name, members, wiring in connections.parts(element, buses[bus], balanced):
        own: dict[str, Any] = {
            key: tidy(v * len(members) / element.phases) for key, v in limits.items()
        }
        found = sum(complex(outputs[k]) for k in members)
        # What lies below the solution's accuracy is noise, and may have the wrong sign.
        kw, kvar = (round(float(x), 7) + 0.0 for x in (found.real, found.imag))
        if element.kind == "pvsystem":
            if math.isclose(kw, own["available_kw"], rel_tol=1e-8, abs_tol=1e-7):
                kw = own.pop("available_kw")  # so that a change of `kw` changes both
            yield Inverter(name, bus, kw=kw, kvar=kvar, curtailable=True, **own, **wiring)
        else:
            fields = _widened(own, kw, kvar) | _store(element, len(members) / element.phases)
            yield Generator(name, bus, kw=kw, kvar=kvar, **fields, **wiring)


def _widened(limits: Mapping[str, float], kw: float, kvar: float) -> dict[str, Any]:
    """OpenDSS holds a generator to its ratings only in some models."""
    return {
        "kw_min": min(limits["kw_min"], kw),
        "kw_max": max(limits["kw_max"], kw),
        "kvar_min": min(limits["kvar_min"], kvar),
        "kvar_max": max(limits["kvar_max"], kvar),
        "kva": max(limits["kva"], math.hypot(kw, kvar)) or None,
    }


def _outputs(element: Element, volts: Array, slack_kva: float) -> tuple[Array, bool]:
    """The kW and kvar that each phase gives, and whether they are equal."""
    amps = -element.amps()
    if len(amps) == 2:  # one phase, as on thousands of roofs
        return (volts[:1] - volts[1]) / 1e3 * ((amps[0] - amps[1]) / 2).conjugate(), True
    incidence = connections.incidence(element)
    kv = volts @ incidence / 1e3
    outputs = kv * np.linalg.lstsq(incidence, amps)[0].conj()
    equal = np.full_like(outputs, outputs.mean())
    if not kv.all():
        return outputs, False
    # The current that circles a delta is unseen, so equal shares are tested at the terminals.
    balanced = abs(incidence @ (equal / kv).conj() - amps).max() * abs(kv).max() <= slack_kva
    return (equal if balanced else outputs), bool(balanced)


def dispatch(element: Element) -> complex:
    """The kW and kvar that the device is set to give."""
    if element.kind != "pvsystem":
        return complex(element.number("kw"), element.number("kvar"))
    return element.solar_dispatch()


def is_cut_out(pv: Element) -> bool:
    """Whether the panels give too little for the inverter to run."""
    panel = 100 * pv.variable("panelkw") / pv.number("kva")
    waiting = panel < pv.number("%cutin") and pv.solar_dispatch().real == 0
    return panel < pv.number("%cutout") or waiting


def available_kw(pv: Element) -> float:
    """What the sun offers past the inverter's losses, before its ratings clip that."""
    return 0.0 if is_cut_out(pv) else max(pv.variable("panelkw") * pv.variable("efficiency"), 0)


def _pv_limits(pv: Element) -> dict[str, float]:
    """The fields of an `Inverter`, without the limits that its rating implies."""
    kva, pmpp = pv.number("kva"), pv.number("pmpp")
    available = available_kw(pv)
    limits = {"kva": kva, "available_kw": available}
    if (ceiling := max(pmpp * pv.number("%pmpp") / 100, 0)) < kva:
        limits["kw_max"] = ceiling
    no_vars, full_vars = (pmpp * pv.number(name) / 100 for name in ("%pminnovars", "%pminkvarmax"))
    most = min(available, ceiling)
    share = 0.0 if ceiling < no_vars else most / full_vars if most < full_vars else 1.0
    for field, sign, name in (("kvar_min", -1, "kvarmaxabs"), ("kvar_max", 1, "kvarmax")):
        if (kvar := share * abs(pv.number(name))) < kva:
            limits[field] = sign * kvar
    follows = pv.flag("varfollowinverter") * max(pv.number("%cutout"), 0) * kva / 100
    if pv.flag("varfollowinverter") and is_cut_out(pv):
        follows = max(follows, pv.number("%cutin") * kva / 100)
    if wake := max(follows * pv.variable("efficiency"), no_vars, 0):
        limits["wake_kw"] = wake
    return limits


def has_least_power_for_vars(inverter: Element) -> bool:
    return inverter.number("%pminnovars") > 0 or inverter.number("%pminkvarmax") > 0


def ties_vars_to_power(inverter: Element) -> bool:
    return has_least_power_for_vars(inverter) or inverter.flag("varfollowinverter")


def _generator_limits(element: Element) -> dict[str, float]:
    kw, kva = element.number("kw"), element.number("kva")
    low, high = sorted(map(element.number, ("minkvar", "maxkvar")))
    real = {"kw_min": min(kw, 0.0), "kw_max": max(kw, 0.0)}
    return real | {"kvar_min": low, "kvar_max": high, "kva": max(kva, abs(kw))}


def _storage_limits(element: Element) -> dict[str, float]:
    rated = element.number("kwrated") * element.number("%kwrated") / 100
    stored = element.number("%stored")
    limits = {
        "kw_min": -rated if stored < 100 else 0.0,
        "kw_max": rated if stored > element.number("%reserve") else 0.0,
        "kvar_min": -element.number("kvarmaxabs"),
        "kvar_max": element.number("kvarmax"),
        "kva": element.number("kva"),
    }
    return _within_var_rules(element, limits)


def _within_var_rules(unit: Element, limits: dict[str, float]) -> dict[str, float]:
    """Narrows the limits of a unit that gives reactive power only beside enough real power.

    Its range is in three pieces: without kvar, charging and discharging. It keeps to its own.
    """
    no_vars, full_vars = (
        unit.number("kwrated") * unit.number(name) / 100 for name in ("%pminnovars", "%pminkvarmax")
    )
    follows, now = unit.flag("varfollowinverter"), dispatch(unit)
    cut_in = follows * limits["kva"] * max(map(unit.number, ("%cutin", "%cutout"))) / 100
    if (enough := max(cut_in, no_vars, full_vars)) <= 0:
        return limits
    is_off = follows and not unit.variable("inverteron")
    if is_off or abs(now.real) < no_vars or not (now.imag or unit.integer("state")):
        return limits | {"kvar_min": 0.0, "kvar_max": 0.0}
    least = min(enough, abs(now.real))
    share = least / full_vars if least < full_vars else 1.0
    side = {"kw_min": least} if now.real > 0 else {"kw_max": -least}
    return limits | side | {name: share * limits[name] for name in ("kvar_min", "kvar_max")}


def _store(element: Element, share: float) -> dict[str, Any]:
    """What a schedule needs to know of a `share` of a storage unit."""
    if element.kind != "storage":
        return {}
    kwh, stored = share * element.number("kwhrated"), min(element.number("%stored") / 100, 1)
    fields = {
        "kwh": kwh,
        "stored_kwh": kwh * stored,
        "min_kwh": kwh * min(element.number("%reserve") / 100, stored),
        "rated_kw": share * element.number("kwrated") * element.number("%kwrated") / 100,
        "charge_efficiency": min(element.number("%effcharge") / 100, 1),
        "discharge_efficiency": min(element.number("%effdischarge") / 100, 1),
    }
    return {name: tidy(max(value, 0)) for name, value in fields.items()}


_LIMITS = {"pvsystem": _pv_limits, "generator": _generator_limits, "storage": _storage_limits}
