"""`opfrelax.power_flow`."""

from time import perf_counter
from typing import Literal

from opfrelax.errors import one_of
from opfrelax.io.files import Case, as_network
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.held import HeldBuses
from opfrelax.powerflow.linear import linear_flow
from opfrelax.powerflow.run import Loads, flow_fields, prepare
from opfrelax.result import PowerFlow


def power_flow(
    net: Case,
    method: Literal["exact", "linear"] = "exact",
    *,
    loads: Loads = "as-given",
) -> PowerFlow:
    """Solve the power flow, with devices as they stand. No limit is enforced.

    The solution is the one reached from the file's voltages or from no load, never a collapsed one.
    Raises `ConvergenceError` if there is none.

    Args:
        net: The network, or a name or path for `read`.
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
    net = as_network(net)
    one_of("method", method, ("exact", "linear"))
    started = perf_counter()
    ports = prepare(net, loads)
    built = perf_counter()
    point, held = ports.as_found, HeldBuses.of(ports)
    flow = (linear_flow if method == "linear" else solve_flow)(ports, point, held=held)
    return PowerFlow(**flow_fields(net, flow, build=built - started, solve=perf_counter() - built))
