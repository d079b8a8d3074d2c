"""Loads, at the power that multipliers, growth and allocation have given them."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from itertools import chain

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.opendss import connections
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.connections import PhaseGroup, tidy
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.load_laws import (
    CONSTANT_IMPEDANCE,
    FIXED_KVAR,
    ZIP,
    LoadLaw,
    factors,
    load_model,
)
from opfrelax.network._frozen import from_columns
from opfrelax.network.components import Bus
from opfrelax.network.devices import Load

ADMITTANCE = 2  # the engine's code for `Set LoadModel=Admittance`
_CVR = 4
_DESIGN = ("kv", "rneut", "basefreq", "vminpu", "vmaxpu", "vlowpu", "cvrwatts", "cvrvars")


def loads(engine: Engine, buses: Mapping[str, Bus], tolerance: float | None) -> Iterator[Load]:
    all_linear = engine.call("Solution_Get_LoadModel") == ADMITTANCE
    frequency = engine.call("Solution_Get_Frequency")

    def convert(_: object, alike: Batch) -> Iterable[Sequence[Load]]:
        bus, nodes = alike.first.terminals[0]
        if not any(nodes):
            return [()] * len(alike)
        kv = _checked_kv(alike.first)
        laws, powers = _laws_and_powers(alike, kv, frequency, all_linear)
        if laws[0].zipv[6] > 0 and tolerance is not None:
            for element, law, kva in zip(alike.elements, laws, powers, strict=True):
                _check_cut_off(element, law, kv, kva)
        parts = connections.parts(alike.first, buses[bus])
        return _loads(alike, parts, kv, laws, powers) if parts else [()] * len(alike)

    batch = Batch(engine.elements("load"))
    return chain.from_iterable(batch.by_design(_designs(batch, buses), convert))


def _designs(batch: Batch, buses: Mapping[str, Bus]) -> Iterable[Hashable]:
    """All that is read of a load, but for its name, its bus's name and its power."""
    wiring = [(nodes, any(nodes) and buses[bus].phases) for [(bus, nodes)] in batch.terminals()]
    models = batch.integer("model")
    shares = batch.packed_numbers("zipv") if ZIP in models else models
    numbers = map(batch.number, _DESIGN)
    return zip(wiring, batch.phases(), batch.integer("conn"), models, shares, *numbers, strict=True)


def _checked_kv(element: Element) -> float:
    on_neutral = element.terminals[0][1][-1] and not element.integer("conn")
    if on_neutral and element.number("rneut") >= 0:
        raise InputError(f"{element.name}: Rneut is not read; ground the neutral by a Reactor")
    if not (kv := connections.element_kv(element)) > 0:
        raise InputError(f"{element.name}: kV must be positive")
    return kv


def _laws_and_powers(
    alike: Batch, kv: float, frequency: float, linear: bool
) -> tuple[list[LoadLaw], list[complex]]:
    """Each load's law, and the kW and kvar of each of its phases."""
    # Only the admittance shows the power after every multiplier.
    admittance, first = alike.admittance(), alike.first
    for element in () if np.isfinite(admittance).all() else alike.elements:
        element.admittance()  # which refuses the first that is not finite
    start, end = connections.conductor_pairs(first)[0]
    scale, base = 1e3 * kv**2, first.number("basefreq")
    siemens = (-admittance[:, start, end]).tolist()
    powers = [scale * complex(y.real, -y.imag * frequency / base) for y in siemens]
    laws = [law := _law(first, linear)] * len(alike)
    for k, kvar in enumerate(alike.number("kvar") if law.model in FIXED_KVAR else ()):
        if fixed := kvar / first.phases:
            laws[k] = law._replace(multiplier=tidy(powers[k].imag / fixed))
            powers[k] = complex(powers[k].real, fixed)
    return laws, powers


def _law(element: Element, linear: bool) -> LoadLaw:
    model = CONSTANT_IMPEDANCE if linear else element.integer("model")
    vmin, vmax, vlow = map(element.number, ("vminpu", "vmaxpu", "vlowpu"))
    law = LoadLaw(model, vmin, vmax, vlow)
    if model == _CVR:
        return law._replace(cvr=(element.number("cvrwatts"), element.number("cvrvars")))
    return law._replace(zipv=tuple(element.numbers("zipv"))) if model == ZIP else law


def _loads(
    alike: Batch, parts: list[PhaseGroup], kv: float, laws: list[LoadLaw], powers: list[complex]
) -> Iterable[Sequence[Load]]:
    """For each element, its components. `parts` are those of the first."""
    names, models = alike.names(), list(map(load_model, laws))
    buses, columns = [bus for [(bus, _)] in alike.terminals()], []
    for name, members, wiring in parts:
        suffix, count = name.removeprefix(names[0]), len(members)
        column = from_columns(
            Load,
            name=[own + suffix for own in names],
            bus=buses,
            kw=[tidy(kva.real * count) for kva in powers],
            kvar=[tidy(kva.imag * count) for kva in powers],
            model=models,
            **{field: [value] * len(alike) for field, value in {"kv": kv, **wiring}.items()},
        )
        columns.append(column)
    return zip(*columns, strict=True)


def _check_cut_off(element: Element, law: LoadLaw, kv: float, kva: complex) -> None:
    """A step stands for OpenDSS's smooth ZIPV cut-off, which is wrong close to it."""
    volts = element.volts()
    across = np.array([volts[a] - volts[b] for a, b in connections.conductor_pairs(element)])
    shares = np.sum([factors(law, m) for m in abs(across) / (1e3 * kv)], axis=0)
    solved = np.vdot(element.amps(), volts) / 1e3
    if abs(complex(kva.real * shares[0], kva.imag * shares[1]) - solved) > 1e-4 * abs(kva):
        raise InputError(
            f"{element.name} is partly cut off, at about its ZIPV limit of {law.zipv[6]:g} pu; "
            "move the limit, or set it to 0"
        )
