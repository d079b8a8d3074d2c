"""From a master file to a network: run the script, solve a snapshot, convert each element."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from opfrelax.errors import InputError
from opfrelax.io.opendss.buses import read_buses
from opfrelax.io.opendss.crash_guards import check_meters
from opfrelax.io.opendss.devices import capacitor_parts, generator_parts, loose_neutrals
from opfrelax.io.opendss.engine import Element, Engine, private_engine
from opfrelax.io.opendss.linear import admittance_parts, series_parts
from opfrelax.io.opendss.loads import loads
from opfrelax.io.opendss.script import Script
from opfrelax.io.opendss.snapshot import solve_snapshot
from opfrelax.io.opendss.sources import source
from opfrelax.io.opendss.transformers import transformer_parts
from opfrelax.network.components import Branch, Bus, Shunt
from opfrelax.network.devices import Device
from opfrelax.network.model import Network

_SERIES = ("line", "reactor", "fault")
GENERATORS = ("pvsystem", "generator", "storage")
WIRING = ("vsource", "transformer", "autotrans", *_SERIES)
_CONNECTED = ("capacitor", "load", *GENERATORS)
_MODELLED = (*WIRING, *_CONNECTED)
_MOST_NAMED = 10


def read_master(path: Path) -> Network:
    with compiled(path) as (engine, notes):
        return _network(engine, notes)


@contextmanager
def compiled(path: Path) -> Iterator[tuple[Engine, list[str]]]:
    """An engine that has run the master file, and notes on what was left out."""
    with TemporaryDirectory(prefix="opfrelax-") as scratch, private_engine() as engine:
        script = Script(engine, Path(scratch))
        script.run(path.parent.resolve() / path.name)
        _check_circuit(engine)
        yield engine, script.notes


def _check_circuit(engine: Engine) -> None:
    if not engine.call("DSS_Get_NumCircuits"):
        raise InputError("no circuit is defined; give the master file, which has 'New Circuit'")
    check_meters(engine)
    if not engine.elements("vsource"):
        raise InputError("every Vsource is disabled")
    if engine.call("Settings_Get_CktModel"):
        raise InputError("a positive-sequence circuit is not read; give the multiphase model")
    others = [k for k in engine.classes if k not in _MODELLED and engine.carries_power(k)]
    if names := [element.name for element in _every(engine, others)]:
        more = f" and {len(names) - _MOST_NAMED} more" * (len(names) > _MOST_NAMED)
        raise InputError(
            f"these elements carry power but are not modelled: {', '.join(names[:_MOST_NAMED])}"
            f"{more}; disable them to read the rest"
        )


def _network(engine: Engine, notes: list[str]) -> Network:
    tolerance = solve_snapshot(engine, notes)
    frequency = engine.call("Solution_Get_Frequency")
    buses = read_buses(engine, _every(engine, _MODELLED), notes)
    sources = [source(element, buses, frequency) for element in engine.elements("vsource")]
    parts = list(_parts(engine, buses, frequency, tolerance))
    return Network(
        name=engine.text("Circuit_Get_Name"),
        kind="multiphase",
        buses=list(buses.values()),
        sources=sources,
        branches=[part for part in parts if isinstance(part, Branch)],
        shunts=[part for part in parts if isinstance(part, Shunt)],
        loads=list(loads(engine, buses, tolerance)),
        devices=[part for part in parts if isinstance(part, Device)],
        notes=notes,
    )


def _parts(
    engine: Engine, buses: Mapping[str, Bus], frequency: float, tolerance: float | None
) -> Iterator[Any]:
    yield from transformer_parts(engine)
    for element in engine.elements("autotrans"):
        yield from admittance_parts(element)
    for element in _every(engine, _SERIES):
        yield from series_parts(element)
    loose = loose_neutrals(_every(engine, WIRING), _every(engine, _CONNECTED), buses)
    for element in engine.elements("capacitor"):
        yield from capacitor_parts(element, buses, frequency, loose)
    for element in _every(engine, GENERATORS):
        assert tolerance is not None  # without a solution, generators are refused
        yield from generator_parts(element, buses, tolerance)


def _every(engine: Engine, kinds: Iterable[str]) -> list[Element]:
    return [element for kind in kinds for element in engine.elements(kind)]
