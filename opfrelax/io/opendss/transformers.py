"""Transformers: typed where that reproduces the engine's admittance, and bare otherwise."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.stamps import stamp
from opfrelax.errors import InputError
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element, Engine, Terminal
from opfrelax.io.opendss.linear import Node, admittance_parts, conductors, live_nodes, on_nodes
from opfrelax.io.opendss.ratings import rated, stated_kva
from opfrelax.network._frozen import from_columns
from opfrelax.network.components import Branch, Bus, Line, Shunt, Transformer, Winding

_TOLERANCE = 1e-11  # relative; fine enough to see a regulator's anti-float admittance
_ARRAYS = ("kvs", "kvas", "taps", "%rs", "xscarray")
_NUMBERS = ("%noloadloss", "%imag", "ppm_antifloat")


def transformer_parts(engine: Engine) -> Iterator[Branch | Shunt]:
    regulated = {
        control.linked("transformer"): control.integer("tapwinding")
        for control in engine.elements("regcontrol")
    }
    batch = Batch(engine.elements("transformer"))
    designs = _designs(batch, regulated)
    return chain.from_iterable(batch.by_design(designs, lambda _, alike: _parts(alike, regulated)))


def _designs(batch: Batch, regulated: Mapping[str, int]) -> Iterable[Hashable]:
    """All that is read of a transformer, but for names. A regulator is a design of its own.

    Earthing and open conductors show in the admittance.
    """
    return zip(
        [name in regulated and name for name in batch.names()],
        map(_wiring, batch.terminals()),
        *map(batch.packed_numbers, _ARRAYS),
        *map(batch.number, (*_NUMBERS, "normhkva")),
        map(bool, batch.order_set("normhkva")),
        batch.integers("conns"),
        batch.packed_admittance(),
        strict=True,
    )


def _copies(like: Transformer, alike: Batch) -> list[Transformer]:
    terminals = alike.terminals()
    windings = (
        from_columns(Winding, winding, bus=[own[k][0] for own in terminals])
        for k, winding in enumerate(like.windings)
    )
    return from_columns(
        Transformer, like, name=alike.names(), windings=list(zip(*windings, strict=True))
    )


def _parts(alike: Batch, regulated: Mapping[str, int]) -> Iterator[Sequence[Branch | Shunt]]:
    """For each transformer of one design, its components."""
    first, nameplate = alike.first, _nameplate(alike.first)
    if not min(*nameplate["kvs"], *nameplate["taps"], nameplate["kvas"][0]) > 0:
        raise InputError(f"{first.name}: kV, kVA and taps must be positive")
    first.admittance()  # which refuses one that is not finite
    like = _transformer(first, nameplate)
    earthed = _earthed_windings(first, like)
    if (forward := _delta_direction(like, _neutrals(like, earthed), first)) is None:
        for element in alike.elements:
            yield [rated(part, element) for part in admittance_parts(element)]
        return
    if forward:
        like = _forward(like)
    if regulated.get(like.name) == 2:
        like = replace(like, tap_range=_tap_range(first))
    copies = _copies(like, alike) if len(alike) > 1 else [like]
    for typed, element in zip(copies, alike.elements, strict=True):
        yield [typed, *_earthing(typed, _neutrals(typed, earthed), element)] if earthed else [typed]


def _earthed_windings(element: Element, typed: Transformer) -> list[int]:
    """Those whose neutral `Rneut` and `Xneut` join to ground."""
    earthed = []
    for k, winding in enumerate(typed.windings):
        if winding.neutral:
            element.select_winding(k + 1)
            if element.number("rneut") >= 0:
                earthed.append(k)
    return earthed


def _neutrals(typed: Transformer, windings: list[int]) -> list[Node]:
    return list(dict.fromkeys((typed.windings[k].bus, typed.windings[k].neutral) for k in windings))


def _earthing(typed: Transformer, earthed: list[Node], element: Element) -> Iterator[Line]:
    """A line to ground from each, with the admittance that the engine adds there."""
    for bus, node in earthed:
        ours, theirs = _admittances(typed, element, [(bus, node)])
        name, ohms = f"{typed.name}.{bus}.{node}", complex(1 / (theirs - ours).item())
        yield Line(name, bus, bus, ohms, from_nodes=(node,), to_nodes=(0,))


def _nameplate(element: Element) -> dict[str, Any]:
    return {
        **{name: tuple(element.numbers(name)) for name in _ARRAYS},
        **{name: element.number(name) for name in _NUMBERS},
        "conns": tuple(element.integers("conns")),
    }


def _wiring(terminals: list[Terminal]) -> Hashable:
    """The nodes, and which windings share a bus."""
    buses, nodes = zip(*terminals, strict=True)
    return nodes, *map(buses.index, buses)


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
    if earthed and element.open_conductors():
        return None
    if _matches(typed, earthed, element):
        return False
    return True if _matches(_forward(typed), earthed, element) else None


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
    low, high = element.number("mintap"), element.number("maxtap")
    steps = element.integer("numtaps")
    return (low, high, steps) if 0 < low < high and steps > 0 else None
