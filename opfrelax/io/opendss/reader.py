"""From a master file to a network: run the script, solve a snapshot, convert each element."""

import gc
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import groupby, zip_longest
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from opfrelax._words import listed
from opfrelax.circuit.assembly import compile_circuit
from opfrelax.circuit.circuit import Circuit
from opfrelax.circuit.ports import compile_ports
from opfrelax.errors import InputError
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.buses import read_buses, with_starts
from opfrelax.io.opendss.capacitors import capacitor_parts, loose_neutrals
from opfrelax.io.opendss.controls import read_controls, with_reversals
from opfrelax.io.opendss.crash_guards import check_meters
from opfrelax.io.opendss.engine import Engine, private_engine
from opfrelax.io.opendss.generators import generator_parts
from opfrelax.io.opendss.kinds import DEVICES, GENERATORS, MODELLED, SERIES, WIRING
from opfrelax.io.opendss.linear import admittance_parts, plain_lines, series_parts
from opfrelax.io.opendss.loads import loads
from opfrelax.io.opendss.ratings import rated
from opfrelax.io.opendss.remarks import disabled, disabled_notes, locked, remarks
from opfrelax.io.opendss.script import Script
from opfrelax.io.opendss.self_check import SelfCheck, without_generation
from opfrelax.io.opendss.snapshot import solve_snapshot, solve_without_generation
from opfrelax.io.opendss.sources import current_sources, voltage_sources
from opfrelax.io.opendss.stranded import fixed_notes, with_stranded_fixed
from opfrelax.io.opendss.ties import PiSections, disabled_lines, off_frequency_ties, with_impedance
from opfrelax.io.opendss.transformers import transformer_parts
from opfrelax.network.components import Branch, Bus
from opfrelax.network.locks import lock
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS
from opfrelax.powerflow.run import keep_with_network


def read_master(path: Path) -> Network:
    with _without_collection(), compiled(path) as (engine, script):
        return _network(engine, script.notes)


@contextmanager
def _without_collection() -> Iterator[None]:
    """Nearly all that a read makes is kept, so Python's searches for garbage would find none."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()


@contextmanager
def compiled(path: Path, frequency: float | None = None) -> Iterator[tuple[Engine, Script]]:
    """An engine that has run the master file, and the script with its notes."""
    with TemporaryDirectory(prefix="opfrelax-") as scratch, private_engine() as engine:
        script = Script(engine, Path(scratch), frequency)
        script.run(path.parent.resolve() / path.name)
        _check_circuit(engine)
        if frequency or not (late := _late_frequency(engine)):
            yield engine, script
            return
    with compiled(path, late) as again:
        yield again


def _late_frequency(engine: Engine) -> float | None:
    """A default that was set after the circuit, and left its source at the frequency before."""
    source, solved = engine.elements("vsource")[0], engine.call("Solution_Get_Frequency")
    is_default = solved == float(engine.option("defaultbasefrequency"))
    left_behind = source.number("frequency") == source.number("basefreq") != solved
    return solved if is_default and left_behind else None


def _check_circuit(engine: Engine) -> None:
    if not engine.call("DSS_Get_NumCircuits"):
        raise InputError("no circuit is defined; give the master file, which has 'New Circuit'")
    check_meters(engine)
    if not engine.elements("vsource"):
        raise InputError("every Vsource is disabled")
    if engine.call("Settings_Get_CktModel"):
        raise InputError("a positive-sequence circuit is not read; give the multiphase model")
    inverters = engine.current_elements("pvsystem", "storage")
    if names := [element.name for element in inverters if element.integer("controlmode")]:
        raise InputError(f"grid-forming inverters are not modelled: {listed(names)}")
    others = [k for k in engine.classes if k not in MODELLED and engine.carries_power(k)]
    if names := [element.name for element in engine.elements(*others)]:
        raise InputError(
            f"these elements carry power but are not modelled: {listed(names)}; "
            "disable them to read the rest"
        )


def _network(engine: Engine, notes: list[str]) -> Network:
    ties = off_frequency_ties(engine)
    tolerance = solve_snapshot(engine, notes)
    notes += remarks(engine)
    switched_off = disabled(engine)
    elements, generators = engine.elements(*MODELLED), engine.elements(*GENERATORS)
    if dark := tolerance is None:
        tolerance = solve_without_generation(engine, notes)
    volts = engine.node_volts()
    buses = read_buses(engine, elements, volts, notes)
    parts = [*_passive_parts(engine, buses, ties), *loads(engine, buses, tolerance)]
    for element in generators:
        parts += generator_parts(element, buses, None if dark else tolerance)
    if held := locked(engine):
        parts = [lock(p) if p.name in held and isinstance(p, Branch) else p for p in parts]
    net = _assembled(engine, buses, parts)
    devices = engine.elements("capacitor") if dark else engine.elements(*DEVICES)
    if tolerance is not None:
        circuit = compile_circuit(net)
        if (mended := with_stranded_fixed(parts, devices, circuit)) is not parts:
            circuit = compile_circuit(net := _assembled(engine, buses, mended))
        net = _checked(SelfCheck(volts, elements, tolerance), circuit, dark, notes)
    notes += [*disabled_notes(switched_off, net), *fixed_notes(devices, net)]
    controls = read_controls(engine, net, generators, notes)
    vars(net).update(notes=tuple(notes), controls=tuple(controls))  # `replace` would validate anew
    vars(net).update(controls=tuple(with_reversals(net)))
    return net


def _checked(check: SelfCheck, circuit: Circuit, dark: bool, notes: list[str]) -> Network:
    """The network; with the engine's solution as its start, if there may be others close by.

    There are where only loads hold a node, or where a load's law has a step near its voltage.
    """
    ports = compile_ports(circuit, "as-given")
    differences = check.differences(without_generation(ports) if dark else ports)
    if not dark and (differences or ports.loosely_held.any()):
        buses = with_starts(circuit.net.buses, check.volts)
        started = compile_circuit(circuit.net.replace(buses=buses))
        left = check.differences(from_start := compile_ports(started, "as-given"))
        helps = max(left.values(), default=0) < max(differences.values(), default=0) / 2
        if helps or ports.loosely_held.any():
            ports, differences = from_start, left
    notes += check.notes(ports.circuit, differences)
    keep_with_network(ports)
    return ports.circuit.net


def _assembled(engine: Engine, buses: Mapping[str, Bus], parts: Sequence[Any]) -> Network:
    groups: dict[str, Any] = {group: [] for group in GROUPS} | {"buses": list(buses.values())}
    for kind, own in groupby(parts, type):
        groups[next(group for group in GROUPS if issubclass(kind, GROUPS[group]))] += own
    if not groups["sources"]:
        raise InputError("every Vsource is disabled or open")
    return Network(name=engine.text("Circuit_Get_Name"), kind="multiphase", **groups)


def _passive_parts(engine: Engine, buses: Mapping[str, Bus], ties: PiSections) -> Iterator[Any]:
    frequency = engine.call("Solution_Get_Frequency")
    for element in engine.elements("vsource"):
        yield from voltage_sources(element, buses, frequency)
    for element in engine.elements("isource"):
        yield from current_sources(element)
    yield from transformer_parts(engine)
    for element in engine.elements("autotrans"):
        yield from (rated(part, element) for part in admittance_parts(element))
    lines = plain_lines(Batch(engine.elements("line")))
    for element, line in zip_longest(engine.elements(*SERIES), lines):  # the lines come first
        if line is not None:
            yield line
            continue
        for part in series_parts(element):
            yield rated(with_impedance(part, element, frequency, ties), element)
    yield from disabled_lines(engine, buses, frequency, ties)
    loose = loose_neutrals(engine.elements(*WIRING), engine.elements("load", *DEVICES), buses)
    for element in engine.elements("capacitor"):
        yield from capacitor_parts(element, buses, frequency, loose)
