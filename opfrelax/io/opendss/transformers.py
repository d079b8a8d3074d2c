"""Transformers: typed where that reproduces the engine's admittance, and bare otherwise."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.stamps import stamp
from opfrelax.errors import InputError
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.linear import Node, admittance_parts, conductors, live_nodes, on_nodes
from opfrelax.io.opendss.ratings import rated, stated_kva
from opfrelax.network.components import Branch, Bus, Line, Shunt, Transformer, Winding

_TOLERANCE = 1e-11  # relative; fine enough to see a regulator's anti-float admittance


def transformer_parts(engine: Engine) -> Iterator[Branch | Shunt]:
    regulated = {
        control.linked("transformer"): control.integer("tapwinding")
        for control in engine.elements("regcontrol")
    }
    # Feeders repeat a few designs thousands of times, so each is checked once.
    directions: dict[Any, bool | None] = {}
    for element in engine.elements("transformer"):
        nameplate = _nameplate(element)
        if not min(*nameplate["kvs"], *nameplate["taps"], nameplate["kvas"][0]) > 0:
            raise InputError(f"{element.name}: kV, kVA and taps must be positive")
        typed = _transformer(element, nameplate)
        design = (*nameplate.values(), _wiring(element), element.admittance().tobytes())
        earthed = list(dict.fromkeys(_earthed_neutrals(element, typed)))
        if design not in directions:
            directions[design] = _delta_direction(typed, earthed, element)
        if directions[design] is None:
            yield from (rated(part, element) for part in admittance_parts(element))
            continue
        if directions[design]:
            typed = _forward(typed)
        if regulated.get(typed.name) == 2:
            typed = replace(typed, tap_range=_tap_range(element))
        yield typed
        yield from _earthing(typed, earthed, element)


def _earthed_neutrals(element: Element, typed: Transformer) -> Iterator[Node]:
    """Those that `Rneut` and `Xneut` join to ground."""
    for number, winding in enumerate(typed.windings, 1):
        if winding.neutral:
            element.select_winding(number)
            if element.number("rneut") >= 0:
                yield winding.bus, winding.neutral


def _earthing(typed: Transformer, earthed: list[Node], element: Element) -> Iterator[Line]:
    """A line to ground from each, with the admittance that the engine adds there."""
    for bus, node in earthed:
        ours, theirs = _admittances(typed, element, [(bus, node)])
        name, ohms = f"{typed.name}.{bus}.{node}", complex(1 / (theirs - ours).item())
        yield Line(name, bus, bus, ohms, from_nodes=(node,), to_nodes=(0,))


def _nameplate(element: Element) -> dict[str, Any]:
    arrays = {name: element.numbers(name) for name in ("kvs", "kvas", "taps", "%rs", "xscarray")}
    return {
        **{name: tuple(values) for name, values in arrays.items()},
        **{name: element.number(name) for name in ("%noloadloss", "%imag", "ppm_antifloat")},
        "conns": tuple(element.integers("conns")),
    }


def _wiring(element: Element) -> tuple[Any, ...]:
    buses = [bus for bus, _ in element.terminals]
    return tuple([(buses.index(bus), nodes) for bus, nodes in element.terminals])


def _transformer(element: Element, nameplate: dict[str, Any]) -> Transformer:
    columns = [nameplate[name] for name in ("conns", "kvs", "%rs", "taps")]
    windings = [
        Winding(
            bus,
            kv,
            nodes=nodes if delta and len(nodes) == 2 else nodes[:-1],
            connection="delta" if delta else "wye",
            neutral=0 if delta else nodes[-1],
            r_percent=r_percent,
            tap=tap,
        )
        for (bus, nodes), delta, kv, r_percent, tap in zip(element.terminals, *columns, strict=True)
    ]
    reactances = nameplate["xscarray"]
    return Transformer(
        element.name,
        windings,
        nameplate["kvas"][0],
        reactances[0] if len(reactances) == 1 else reactances,
        no_load_loss_percent=nameplate["%noloadloss"],
        magnetising_percent=nameplate["%imag"],
        antifloat_ppm=nameplate["ppm_antifloat"],
        rated_kva=stated_kva(element, nameplate["kvas"][0]),
    )


def _forward(typed: Transformer) -> Transformer:
    turned = [replace(w, forward=w.connection == "delta") for w in typed.windings]
    return replace(typed, windings=turned)


def _delta_direction(typed: Transformer, earthed: list[Node], element: Element) -> bool | None:
    """Whether delta windings run forward, or None if neither way gives the engine's admittance."""
    if element.phases == 2 and any(w.connection == "delta" for w in typed.windings):
        return None
    for winding in typed.windings:
        ends = [*(winding.nodes or ()), *[winding.neutral] * (winding.connection == "wye")]
        if len(set(ends)) < len(ends):
            return None
    if earthed and any(element.is_open(*place) for place in _places(element)):
        return None
    if _matches(typed, earthed, element):
        return False
    return True if _matches(_forward(typed), earthed, element) else None


def _places(element: Element) -> Iterator[tuple[int, int]]:
    return product(range(len(element.terminals)), range(element.conductor_count))


def _matches(typed: Transformer, earthed: list[Node], element: Element) -> bool:
    nodes = live_nodes(element)
    try:
        ours, theirs = _admittances(typed, element, nodes)
    except np.linalg.LinAlgError:
        return False
    scale, free = np.sqrt(abs(theirs.diagonal())), np.diag([node in earthed for node in nodes])
    return bool((free | (abs(ours - theirs) <= _TOLERANCE * np.outer(scale, scale))).all())


def _admittances(typed: Transformer, element: Element, nodes: list[Node]) -> tuple[Array, Array]:
    """Ours and the engine's, on those nodes."""
    buses = {winding.bus: Bus(winding.bus, winding.kv) for winding in typed.windings}
    stamps = stamp([typed], buses, multiphase=True)[0]
    ours = on_nodes(stamps.primitive()[0], stamps.conductors, nodes)
    return ours, on_nodes(element.admittance(), conductors(element), nodes)


def _tap_range(element: Element) -> tuple[float, float, int] | None:
    element.select_winding(2)
    low, high, steps = (
        element.number("mintap"),
        element.number("maxtap"),
        element.integer("numtaps"),
    )
    return (low, high, steps) if 0 < low < high and steps > 0 else None
