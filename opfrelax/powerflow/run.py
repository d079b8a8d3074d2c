"""`opfrelax.power_flow`."""

from time import perf_counter
from typing import Literal, TypeAlias

from opfrelax.errors import InputError, one_of
from opfrelax.network.circuit import compile_circuit
from opfrelax.network.model import Network
from opfrelax.network.ports import Ports, compile_ports
from opfrelax.powerflow import tables
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.linear import linear_flow
from opfrelax.powerflow.newton import HeldBuses
from opfrelax.result import PowerFlow

Loads: TypeAlias = Literal["as-given", "constant-power"]


def prepare(net: Network, loads: Loads) -> Ports:
    if not isinstance(net, Network):
        raise InputError(f"expected a Network, not a {type(net).__name__}; use opfrelax.read")
    return compile_ports(compile_circuit(net), loads)


def power_flow(
    net: Network,
    method: Literal["exact", "linear"] = "exact",
    *,
    loads: Loads = "as-given",
) -> PowerFlow:
    """Solve the power flow, with devices as they stand. No limit is enforced.

    Raises `ConvergenceError` if there is no solution.
    """
    one_of("method", method, ("exact", "linear"))
    started = perf_counter()
    ports = prepare(net, loads)
    built = perf_counter()
    point, held = ports.as_found, HeldBuses.of(ports)
    flow = (linear_flow if method == "linear" else solve_flow)(ports, point, held=held)
    seconds = {
        "read": 0.0,
        "build": built - started,
        "solve": perf_counter() - built,
        "verify": 0.0,
    }
    return PowerFlow(
        **tables.totals(flow),  # type: ignore[arg-type]
        **tables.tables(flow),  # type: ignore[arg-type]
        seconds=seconds,
        network=net,
        notes=(*net.notes, *tables.notes(flow)),
    )
