"""An OpenDSS script that replays a result on the user's own model.

A set-point goes onto the user's own element wherever that can take it. But OpenDSS gives all the
phases of an element one setting, and a capacitor whole steps. Any other device is disabled, and a
single-phase element stands in for each of its phases.
"""

import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path

from opfrelax.circuit.assembly import compile_circuit
from opfrelax.circuit.ports import Ports, compile_ports
from opfrelax.errors import InputError, naming
from opfrelax.io.opendss import held_state, own_elements
from opfrelax.io.opendss.connections import part_names
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import GENERATORS, WIRING
from opfrelax.io.opendss.reader import compiled
from opfrelax.io.opendss.snapshot import solve_snapshot, solve_without_generation
from opfrelax.io.opendss.syntax import disabling, literal
from opfrelax.network.controls import Control, target_of
from opfrelax.network.devices import Capacitor
from opfrelax.network.model import Network
from opfrelax.network.ties import with_switches
from opfrelax.result import Result

_HEADER = "! Set-points from opfrelax. Compile the master file, redirect to this one, and solve."
_NO_SUCH_SETTING = "Devices that have no such setting, replaced phase by phase"
_NOT_FOLLOWED = "Devices that OpenDSS may not hold at their set-points, replaced phase by phase"
_AT_ANY_VOLTAGE = "model=1 status=fixed vminpu=0 vmaxpu=1000"


def script(master: Path, net: Network, result: Result, loads: str) -> str:
    """`net` is what `master` was read as, and `result` its solution with that model of `loads`."""
    closed = dict(zip(result.switches["switch"], result.switches["closed"], strict=True))
    served = _served(with_switches(net, closed) if closed else net, result)
    ports = compile_ports(compile_circuit(served), loads)
    _check_fit(ports, result)
    with naming(master, os_error=None), compiled(Path(master)) as (engine, run):
        switched = [*held_state.chosen_switches(net, closed)]
        sections = _sections(
            engine, ports, result, switched, loads != "as-given", run.moves_in_time
        )
    if hertz := run.frequency:
        late = [f"batchedit vsource..* basefreq={hertz!r} frequency={hertz!r}"]
        sections = {"The master sets its frequency after its source": late} | sections
    blocks = ["\n".join([f"! {title}", *lines]) for title, lines in sections.items() if lines]
    return "\n\n".join([_HEADER, *blocks]) + "\n"


def _shed(result: Result) -> dict[str, float]:
    """The share of each load that is shed."""
    shares = result.shares if result.minimised == "shed" else result.shares[:0]
    return {
        name: share for name, share in zip(shares["name"], shares["share"], strict=True) if share
    }


def _served(net: Network, result: Result) -> Network:
    if not (shed := _shed(result)):
        return net
    left = ((load, 1 - shed.get(load.name, 0)) for load in net.loads)
    return net.replace(loads=[replace(d, kw=d.kw * part, kvar=d.kvar * part) for d, part in left])


def _acting(result: Result) -> Sequence[Control]:
    return result.network.controls if result.controls == "local" and result.network else ()


def _check_fit(ports: Ports, result: Result) -> None:
    if result.buses.empty:
        raise InputError(f"the result is {result.status}, so it has no set-points to write")
    devices = ports.circuit.net.devices
    if list(result.devices["device"]) != [devices[k].name for k in ports.owner[ports.devices]]:
        raise InputError("the result's devices are not those of the network")


def _sections(
    engine: Engine,
    ports: Ports,
    result: Result,
    switched: list[str],
    replace_loads: bool,
    stale: bool,
) -> dict[str, list[str]]:
    """`stale` is whether the master's own time series leaves its devices in an unknown state."""
    shunts = {shunt.name for shunt in ports.circuit.net.shunts}
    generators = [e.name for e in engine.current_elements(*GENERATORS) if e.name not in shunts]
    loads = [load.name for load in engine.current_elements("load")]
    # This disables the loads that are open.
    tolerance = solve_snapshot(engine, []) or solve_without_generation(engine, [])
    kept = set() if replace_loads else {load.name for load in engine.current_elements("load")}
    banks, fixed = _capacitors(engine, ports.circuit.net)
    wiring = engine.elements(*WIRING)
    chosen = dict(zip(result.taps["transformer"], result.taps["tap"], strict=True))
    stand_ins = _StandIns(engine, ports)
    acting = () if replace_loads else _acting(result)  # a stand-in has no control
    driven = set(map(target_of, acting))
    chosen = {name: tap for name, tap in chosen.items() if name not in driven}
    fixed += [bank for bank in engine.elements("capacitor") if bank.name in driven]
    banks, generators = ([n for n in names if n not in driven] for names in (banks, generators))
    held = {
        "One snapshot, in which no control acts": [*held_state.settings(engine, tolerance)],
        "But these controls do, from where they were found": [
            *held_state.acting(engine, {control.name for control in acting})
        ],
        "Loads that are shed": [] if replace_loads else [*held_state.shed(engine, _shed(result))],
        "Regulator taps": [*held_state.taps(engine, chosen)],
        "Switches": [*held_state.switches(engine, wiring + fixed), *switched],
        "Loads, replaced by constant power" if replace_loads else "Loads that are open": [
            *(disabling(name) for name in loads if name not in kept),
            *(stand_ins.loads() if replace_loads else ()),
        ],
    }
    replaced = {name: [disabling(name)] for name in banks + generators}
    for name, command in stand_ins.devices(result):
        whole = name if name in replaced or name in driven else name.rpartition(".")[0]
        if whole not in driven:
            replaced.setdefault(whole, []).append(command)
    own, powers = _own_elements(engine, result, replaced, with_banks=not replace_loads)

    def sections(refused: Collection[str]) -> dict[str, list[str]]:
        return held | {
            "Devices": _joined(own, own.keys() - refused),
            _NO_SUCH_SETTING: _joined(replaced, replaced.keys() - own.keys()),
            _NOT_FOLLOWED: _joined(replaced, refused),
        }

    if stale:
        return sections(powers)
    commands = [command for lines in sections(()).values() for command in lines]
    return sections(own_elements.not_followed(engine, commands, powers) if powers else ())


def _joined(commands: Mapping[str, list[str]], names: Collection[str]) -> list[str]:
    return [command for name, lines in commands.items() if name in names for command in lines]


def _own_elements(
    engine: Engine, result: Result, names: Collection[str], with_banks: bool
) -> tuple[dict[str, list[str]], dict[str, complex]]:
    """The edits for each element that has such a setting, and the power that each should give."""
    rows, edits, powers = result.devices.groupby("device").indices, {}, {}
    for element in engine.current_elements(*GENERATORS, *["capacitor"] * with_banks):
        parts = [int(k) for name in sorted(part_names(element)) for k in rows.get(name, ())]
        own = result.devices.iloc[parts]
        if element.name in names and (commands := own_elements.edits(element, own)):
            edits[element.name] = commands
            if element.kind != "capacitor":
                powers[element.name] = complex(own["kw"].sum(), own["kvar"].sum())
    return edits, powers


def _capacitors(engine: Engine, net: Network) -> tuple[list[str], list[Element]]:
    """The names of the banks that were read as devices, whole or by phase; and the other banks."""
    devices = {device.name for device in net.devices if isinstance(device, Capacitor)}
    passive = {part.name for part in (*net.branches, *net.shunts)}
    banks, fixed = [], []
    for element in engine.elements("capacitor"):
        if part_names(element) & devices and element.name not in passive:
            banks.append(element.name)
        else:
            fixed.append(element)
    return banks, fixed


class _StandIns:
    """Writes a new single-phase element for a port."""

    def __init__(self, engine: Engine, ports: Ports) -> None:
        self._ports, self._circuit = ports, ports.circuit
        kinds = ("capacitor", "generator", "load")
        self._taken = {element.name for kind in kinds for element in engine.defined(kind)}
        self._buses = {name.lower() for name in engine.texts("Circuit_Get_AllBusNames")}

    def devices(self, result: Result) -> Iterator[tuple[str, str]]:
        """Each command, with the name of the device that it is for."""
        ranges = self._ports.ranges
        rows = result.devices[["device", "kw", "kvar", "setting"]].itertuples(index=False)
        for k, (name, kw, kvar, setting) in enumerate(rows):
            port = self._ports.devices.start + k
            if not ranges.susceptance[k]:
                # OpenDSS divides by the rating, which limits nothing in this model.
                power = f"{_power(complex(kw, kvar))} kva={1 + abs(complex(kw, kvar)):.6g}"
                yield name, f"{self._new('generator', name, port)} {power} {_AT_ANY_VOLTAGE}"
            elif setting > 0:
                at_base_kv = float(setting * ranges.nameplate[k] * self._circuit.kva)
                yield name, f"{self._new('capacitor', name, port)} kvar={at_base_kv!r}"

    def loads(self) -> Iterator[str]:
        yield "set year=0"  # growth is in these powers already
        for port, kva in enumerate((self._ports.laws.nominal * self._circuit.kva).tolist()):
            name = self._circuit.net.loads[self._ports.owner[port]].name
            if kva:
                yield f"{self._new('load', name, port)} {_power(kva)} {_AT_ANY_VOLTAGE} vlowpu=0"

    def _new(self, kind: str, owner: str, port: int) -> str:
        nodes, plus, minus = self._circuit.nodes, self._ports.plus[port], self._ports.minus[port]
        bus = nodes.bus_name[plus]
        start = nodes.number[plus]
        end = nodes.number[minus] * (minus >= 0)
        if bus not in self._buses:
            raise InputError(f"{owner!r} is at bus {bus!r}, which is not in the model")
        name = self._unused(f"{kind}.opf_{re.sub('[^a-z0-9]', '_', owner.lower())}_{start}")
        if kind == "capacitor":
            wiring = f"bus1={literal(f'{bus}.{start}')} bus2={literal(f'{bus}.{end}')}"
        else:
            wiring = f"bus1={literal(f'{bus}.{start}.{end}')}"
        # A capacitor's kvar is at this kV. For the rest it only speeds OpenDSS's iteration.
        across = 1.0
        if kind != "capacitor" and minus >= 0:
            across = abs(self._circuit.open_circuit[plus] - self._circuit.open_circuit[minus]) or 1
        return f"new {name} phases=1 {wiring} kv={float(across * nodes.volts[plus] / 1e3)!r}"

    def _unused(self, wanted: str) -> str:
        names = (f"{wanted}_{k}" if k > 1 else wanted for k in count(1))
        name = next(name for name in names if name not in self._taken)
        self._taken.add(name)
        return name


def _power(kva: complex) -> str:
    return f"kw={kva.real!r} kvar={kva.imag!r}"
