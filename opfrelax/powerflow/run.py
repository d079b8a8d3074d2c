"""`opfrelax.power_flow`."""

from time import perf_counter
from typing import Any, Literal, TypeAlias

from opfrelax.circuit.assembly import compile_circuit
from opfrelax.circuit.ports import Ports, compile_ports
from opfrelax.errors import InputError, one_of
from opfrelax.network.model import Network
from opfrelax.powerflow import tables
from opfrelax.powerflow.concerns import Concerns
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.linear import linear_flow
from opfrelax.result import PowerFlow

Loads: TypeAlias = Literal["as-given", "constant-power"]
_KEPT = "_ports"


def prepare(net: Network, loads: Loads) -> Ports:
    if not isinstance(net, Network):
        raise InputError(f"expected a Network, not a {type(net).__name__}; use opfrelax.read")
    if (kept := vars(net).get(_KEPT)) is None:
        return compile_ports(compile_circuit(net), loads)
    ports: Ports = kept if loads == "as-given" else compile_ports(kept.circuit, loads)
    return ports


def keep_with_network(ports: Ports) -> None:
    """So that `prepare` need not compile a network again. `ports` has its loads as given."""
    vars(ports.circuit.net)[_KEPT] = ports


def power_flow(
    net: Network,
    method: Literal["exact", "linear"] = "exact",
    *,
    loads: Loads = "as-given",
) -> PowerFlow:
    """Solve the power flow, with devices as they stand. No limit is enforced.

    The solution is the one reached from the file's voltages or from no load, never a collapsed one.
    Raises `ConvergenceError` if there is none.

    Args:
        net: The network, from `read` or made in code.
        method: "exact", or "linear" for the lossless approximation. Default: "exact".
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".

    Returns:
        The voltages, flows and totals.

    Examples:
        >>> import opfrelax as opf
        >>> round(opf.power_flow(opf.read("ieee13")).loss_kw, 1)
        112.4
    """
    one_of("method", method, ("exact", "linear"))
    started = perf_counter()
    ports = prepare(net, loads)
    built = perf_counter()
    point, held = ports.as_found, HeldBuses.of(ports)
    flow = (linear_flow if method == "linear" else solve_flow)(ports, point, held=held)
    return PowerFlow(**flow_fields(net, flow, build=built - started, solve=perf_counter() - built))


def flow_fields(net: Network, flow: Flow, *, build: float, solve: float) -> dict[str, Any]:
    """What a `PowerFlow` holds, given the seconds that building and solving took."""
    return {
        **tables.totals(flow),
        **tables.tables(flow),
        "seconds": {"read": 0.0, "build": build, "solve": solve, "verify": 0.0},
        "network": net,
        "notes": (*net.notes, *tables.notes(flow.ports), *Concerns(flow.ports).overloads(flow)),
    }
