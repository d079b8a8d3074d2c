"""Compiles a network for a power flow, and turns a flow into the fields of a result."""

from typing import Any, Literal, TypeAlias

from opfrelax.circuit.assembly import compile_circuit
from opfrelax.circuit.ports import Ports, compile_ports
from opfrelax.network.model import Network
from opfrelax.powerflow import tables
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.flow import Flow

Loads: TypeAlias = Literal["as-given", "constant-power"]
_KEPT = "_ports"


def prepare(net: Network, loads: Loads, allows_dark: bool = False) -> Ports:
    if (kept := vars(net).get(_KEPT)) is None:
        return compile_ports(compile_circuit(net), loads, allows_dark)
    ports: Ports = kept if loads == "as-given" else compile_ports(kept.circuit, loads)
    return ports


def keep_with_network(ports: Ports) -> None:
    """Keep ports, with their loads as given, so that `prepare` need not compile them again."""
    vars(ports.circuit.net)[_KEPT] = ports


def flow_fields(net: Network, flow: Flow, *, build: float, solve: float) -> dict[str, Any]:
    """What a `PowerFlow` holds, given the seconds that building and solving took."""
    return {
        **tables.totals(flow),
        **tables.tables(flow),
        "unserved_kw": flow.ports.unserved_kw,
        "seconds": {"read": 0.0, "build": build, "solve": solve, "verify": 0.0},
        "network": net,
        "notes": (*net.notes, *tables.notes(flow.ports), *Concerns(flow.ports).overloads(flow)),
    }
