"""RegControls, CapControls and InvControls, as the network's own controls."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import accumulate, pairwise
from typing import Any

from opfrelax._words import listed
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.edited_controls import WIDEST_PU
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import CONTROLS
from opfrelax.io.opendss.snapshot import CONTROLS_OFF, UNSETTLED
from opfrelax.network.components import Transformer
from opfrelax.network.control_wiring import Parts
from opfrelax.network.controls import (
    CapacitorControl,
    Control,
    Curve,
    InverterControl,
    Phase,
    RegulatorControl,
    UnmodelledControl,
    target_of,
)
from opfrelax.network.model import Network
from opfrelax.network.validation import causes_in_control
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.run import prepare

_READ = ("regcontrol", "capcontrol", "invcontrol", "expcontrol")
_SENSES = {"powerfactor": "power_factor"}
_CURVES = {"voltvar": (True, False), "voltwatt": (False, True), "vv_vw": (True, True)}
_BY_POWER = ("", "wattpf", "wattvar")  # modes that do not look at the voltage


class _NotModelled(Exception):
    """Says why."""


def read_controls(
    engine: Engine, net: Network, generators: Sequence[Element], notes: list[str]
) -> list[Control]:
    """Read the controls of a solved snapshot, in which the `generators` may be disabled."""
    if not any(map(engine.elements, CONTROLS)) or _are_off(engine, notes):
        return []
    held = [c.name for c in engine.elements(*CONTROLS) if c.kind not in _READ]
    parts, controls = Parts(net.buses, net.branches, net.devices), list[Control]()
    plants = {plant.name: plant for plant in generators if plant.kind != "generator"}
    for element in engine.elements("regcontrol"):
        if element.integer("maxtapchange"):
            controls += _read(_regulator, element, _enabled(element, "transformer"), parts)
    for element in engine.elements("capcontrol"):
        controls += _read(_bank, element, _enabled(element, "capacitor"), parts)
    for element in engine.elements("invcontrol", "expcontrol"):
        if element.kind == "invcontrol" and _mode(element) in _BY_POWER:
            held.append(element.name)
            continue
        for name in _listed_plants(element) or plants:
            if parts.places(name):
                controls += _read(_plant, element, plants.get(name), parts)
    controls = _one_for_each(controls)
    if held:
        notes.append(
            f"Even with local controls, these stay as the snapshot left them: {listed(held)}."
        )
    if others := [c.name for c in controls if isinstance(c, UnmodelledControl)]:
        names = listed(list(dict.fromkeys(others)))
        notes.append(f"Local controls are refused, as these are not modelled: {names}.")
    return controls


def with_reversals(net: Network) -> Iterator[Control]:
    """Yield the controls, with a regulator in reverse if only that explains its tap."""
    turned = set()
    if any(isinstance(control, RegulatorControl) and control.reverse for control in net.controls):
        with suppress(InputError, ConvergenceError):
            local = LocalControls(prepare(net, "as-given"))
            readings = local.solve(local.scenario(), local.as_found).readings
            for r in local.regulators:
                moves = [r.move(readings, r.as_found, in_reverse) for in_reverse in (False, True)]
                if r.reverses and moves[0] and not (moves[1] or r.turns(readings, True)):
                    turned.add(r.control.name)
    for control in net.controls:
        if isinstance(control, RegulatorControl) and control.name in turned:
            control = replace(control, in_reverse=True)
        yield control


def _are_off(engine: Engine, notes: list[str]) -> bool:
    """Whether the script turned the controls off, as against their hunting in the snapshot."""
    return engine.call("Solution_Get_ControlMode") == CONTROLS_OFF and UNSETTLED not in notes


def _enabled(element: Element, name: str) -> Element | None:
    """The element that a property refers to."""
    kind = element.linked(name).partition(".")[0]
    linked = element.linked_element(name, kind) if kind else None
    return linked if linked and linked.flag("enabled") else None


def _read(
    convert: Callable[[Element, Element, Parts], Control],
    element: Element,
    driven: Element | None,
    parts: Parts,
) -> Iterator[Control]:
    if driven is None:
        return
    try:
        control = convert(element, driven, parts)
        for field, cause in causes_in_control(control, parts):
            raise _NotModelled(f"{field}: {cause}")
        yield control
    except _NotModelled as error:
        yield UnmodelledControl(element.name, driven.name, str(error))


def _one_for_each(controls: list[Control]) -> list[Control]:
    """Refuse two controls on one part: in OpenDSS they undo each other, even var and watt."""
    drivers: dict[str, Control] = {}
    for control in controls:
        if (first := drivers.setdefault(name := target_of(control), control)) is not control:
            drivers[name] = UnmodelledControl(control.name, name, f"{first.name} moves {name} too")
    return list(drivers.values())


def _phase(element: Element, name: str) -> Phase:
    word: Any = element.text(name)
    return int(word) if word.isdigit() else "mean" if word == "avg" else word


def _numbers(element: Element, **names: str) -> dict[str, Any]:
    return {field: element.number(name) for field, name in names.items()}


def _regulator(element: Element, transformer: Element, parts: Parts) -> RegulatorControl:
    branch = parts.branches.get(transformer.name)
    if not isinstance(branch, Transformer):
        raise _NotModelled(f"{transformer.name} is read as a bare admittance, without a tap")
    terminal, winding = element.integer("winding"), element.integer("tapwinding")
    fields = _numbers(element, volts="vreg", band="band", pt_ratio="ptratio", ct_amps="ctprim")
    fields |= _numbers(element, r_volts="r", x_volts="x", z_volts="ldc_z", delay="delay")
    if winding != 2 and winding <= len(branch.windings):
        transformer.select_winding(winding)
        ends = map(transformer.number, ("mintap", "maxtap"))
        fields["tap_range"] = (*ends, transformer.integer("numtaps"))
    if remote := element.text("bus"):
        bus, *nodes = remote.split(".")
        count = 2 if branch.windings[terminal - 1].connection == "delta" else 1
        fields |= {"bus": bus, "nodes": tuple(map(int, nodes[:count])) or (1,)}
        fields["remote_pt_ratio"] = element.number("remoteptratio")
    elif element.flag("reversible") or element.flag("cogen"):
        fields |= _reverse(element, transformer)
    return RegulatorControl(
        element.name,
        branch.name,
        terminal=terminal,
        tap_winding=winding,
        pt_phase=1 if remote else _phase(element, "ptphase"),
        limit_volts=max(element.number("vlimit"), 0) or None,
        max_steps=element.integer("maxtapchange"),
        inverse_time=element.flag("inversetime"),
        **fields,
    )


def _reverse(element: Element, transformer: Element) -> dict[str, Any]:
    """The fields for reverse power. The engine does not tell if it is on, but enough power does."""
    fields = _numbers(element, reverse_kw="revthreshold", reverse_delay="revdelay")
    fields |= _numbers(element, reverse_volts="revvreg", reverse_band="revband")
    fields |= _numbers(element, reverse_r_volts="revr", reverse_x_volts="revx")
    kva = (transformer.volts() * transformer.amps().conj()).reshape(-1, transformer.conductor_count)
    backward_kw = kva[element.integer("winding") - 1].real.sum() / 1e3
    mode = "cogeneration" if element.flag("cogen") else "regulate"
    return fields | {
        "reverse": "neutral" if element.flag("revneutral") else mode,
        "reverse_z_volts": element.number("rev_z"),
        "in_reverse": bool(backward_kw > fields["reverse_kw"]),
    }


def _bank(element: Element, bank: Element, parts: Parts) -> CapacitorControl:
    senses: Any = _SENSES.get(word := element.text("type"), word)
    if senses == "follow" or element.text("usermodel"):
        raise _NotModelled("it follows a signal or a user's model")
    if not parts.places(bank.name):
        raise _NotModelled(f"{bank.name} is read as a fixed admittance")
    fields = _numbers(element, on="onsetting", off="offsetting", pt_ratio="ptratio")
    fields |= _numbers(element, ct_ratio="ctratio", delay="delay", off_delay="delayoff")
    fields |= _numbers(element, dead_time="deadtime") | _monitored(element, senses, parts)
    if senses == "power_factor":
        fields["min_kvar_share"] = element.number("pctminkvar") / 100
        for field, default in (("on", 0.95), ("off", -0.95)):
            fields[field] = fields[field] if abs(fields[field]) <= 1 else default
    if senses != "voltage" and element.flag("voltoverride"):
        fields |= _numbers(element, min_volts="vmin", max_volts="vmax")
        if (bus := element.text("vbus")) in parts.buses:
            fields |= {"bus": bus, "nodes": parts.buses[bus].phases[: bank.phases]}
    if len(set(steps := bank.numbers("cuf"))) > 1:
        fields["step_settings"] = [tidy(on / sum(steps)) for on in accumulate(steps, initial=0)]
    fields |= {"pt_phase": _phase(element, "ptphase"), "ct_phase": _phase(element, "ctphase")}
    return CapacitorControl(element.name, bank.name, senses, **fields)


def _monitored(element: Element, senses: str, parts: Parts) -> dict[str, Any]:
    name, terminal = element.linked("element"), element.integer("terminal")
    monitored = _enabled(element, "element")
    if monitored is None or terminal > len(monitored.terminals):
        if senses == "time":
            return {}
        raise _NotModelled("the element that it monitors is not in the circuit")
    bus, nodes = monitored.terminals[terminal - 1]
    if senses in ("voltage", "time"):
        return {"bus": bus, "nodes": nodes[: monitored.phases]}
    branch = parts.branches.get(name)
    if branch is None or terminal > len(getattr(branch, "windings", "ft")):
        raise _NotModelled(f"it monitors {name}, which is not read as a branch")
    if parts.terminal(name, terminal)[0].name != bus:
        raise _NotModelled(f"it monitors {name}, which is read with other ends")
    return {"branch": name, "terminal": terminal}


def _mode(element: Element) -> str:
    return element.text("combimode") or element.text("mode")


def _listed_plants(element: Element) -> list[str]:
    return [name if "." in name else f"pvsystem.{name}" for name in _names(element, "derlist")]


def _names(element: Element, name: str) -> list[str]:
    entries = element.text(name).strip("[]").split(",")
    return [own for entry in entries if (own := entry.strip(" \"'"))]


def _plant(element: Element, plant: Element, parts: Parts) -> InverterControl:
    has_var, has_watt = _curves_in_use(element, plant)
    kva, pmpp = plant.number("kva"), plant.number("pmpp")
    fields = _sensing(element, plant)
    if has_var:
        fields["volt_var"] = _curve(element, "vvc_curve1")
        fields["of_spare_kvar"] = element.text("refreactivepower") == "varaval"
        fields["kvar_base"] = abs(plant.number("kvarmax")), abs(plant.number("kvarmaxabs"))
    elif plant.order_set("kvar") <= plant.order_set("pf"):
        fields["power_factor"] = plant.number("pf")
    if has_watt:
        axis = element.text("voltwattyaxis")
        bases = {"pmpppu": pmpp, "pctpmpppu": pmpp * plant.number("%pmpp") / 100}
        fields["volt_watt"] = _curve(element, "voltwatt_curve")
        fields |= {"kw_base": bases.get(axis, kva), "of_available_kw": axis == "pavailablepu"}
    return InverterControl(
        element.name,
        plant.name,
        pt_phase=_phase(element, "monvoltagecalc"),
        watt_priority=plant.flag("wattpriority"),
        **fields,
    )


def _sensing(element: Element, plant: Element) -> dict[str, Any]:
    """Without MonBus, OpenDSS senses each phase to ground, however the plant is connected."""
    if not (places := [place.split(".") for place in _names(element, "monbus")]):
        kv = plant.number("kv") / (math.sqrt(3) if plant.phases in (2, 3) else 1)
        nodes = plant.terminals[0][1]
        own = not any(nodes[plant.phases :]) and not plant.integer("conn")
        return {"kv": tidy(kv), "nodes": None if own else nodes[: plant.phases]}
    buses, bases = {place[0] for place in places}, set(element.numbers("monbusesvbase"))
    if len(buses) > 1 or len(bases) != 1 or {len(place) for place in places} - {2, 3}:
        raise _NotModelled("MonBus must be nodes of one bus, on one base")
    nodes, returns = zip(*[[*map(int, place[1:]), 0][:2] for place in places], strict=True)
    return {"bus": buses.pop(), "nodes": nodes, "returns": returns, "kv": bases.pop() / 1e3}


def _curves_in_use(element: Element, plant: Element) -> tuple[bool, bool]:
    """Whether volt-var is, and volt-watt."""
    if element.kind == "expcontrol":
        raise _NotModelled("its reference voltage drifts with time")
    obstacles = {
        f"the mode {(mode := _mode(element))}": mode not in _CURVES,
        "curves on storage": plant.kind != "pvsystem",
        "hysteresis": element.number("hysteresis_offset"),
        "a voltage relative to its own average": element.text("voltage_curvex_ref") != "rated",
        "PFPriority": plant.flag("pfpriority"),
    }
    if found := [words for words, applies in obstacles.items() if applies]:
        raise _NotModelled(found[0])
    return _CURVES[mode]


def _curve(element: Element, name: str) -> Curve:
    if (curve := element.linked_element(name, "xycurve")) is None:
        raise _NotModelled(f"it has no {name}")
    points = list(dict.fromkeys(zip(curve.numbers("xarray"), curve.numbers("yarray"), strict=True)))
    if len(points) == 1:
        return [(x, points[0][1]) for x in WIDEST_PU]
    if not points or any(a[0] >= b[0] for a, b in pairwise(points)):
        raise _NotModelled(f"the voltages of {curve.name} do not rise")
    low, high = WIDEST_PU
    before = _carried_on(points[1], points[0], low) if points[0][0] > low else []
    after = _carried_on(points[-2], points[-1], high) if points[-1][0] < high else []
    return [*before, *points, *after]


def _carried_on(
    inner: tuple[float, float], end: tuple[float, float], x: float
) -> list[tuple[float, float]]:
    slope = (end[1] - inner[1]) / (end[0] - inner[0])
    return [(x, tidy(end[1] + slope * (x - end[0])))] if slope else []
