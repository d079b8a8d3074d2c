"""`opfrelax.power_flow`."""

from time import perf_counter
from typing import Literal

from opfrelax._words import listed
from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.network.controls import target_of
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.powerflow.controls.settling import settle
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
    controls: Literal["held", "local"] = "held",
) -> PowerFlow:
    """Solve the power flow, with devices as they stand. No limit is enforced.

    The solution is the one reached from the file's voltages or from no load, never a collapsed one.
    Raises `ConvergenceError` if there is none, or if local controls hunt.

    Args:
        net: The network, or a name or path for `read`.
        method: "exact", or "linear" for the lossless approximation. Default: "exact".
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        controls: "held" leaves taps, banks and inverters as they stand. "local" lets the network's
            controls act until they rest; `network` of the result is then as they left it.
            Default: "held".

    Returns:
        The voltages, flows and totals.

    Examples:
        >>> import opfrelax as opf
        >>> round(opf.power_flow(opf.read("ieee13")).loss_kw, 1)
        112.4
    """
    net = as_network(net)
    one_of("method", method, ("exact", "linear"))
    one_of("controls", controls, ("held", "local"))
    if controls == "local" and method == "linear":
        raise InputError("local controls need the exact method")
    started = perf_counter()
    ports = prepare(net, loads)
    built, notes = perf_counter(), []
    if controls == "local":
        settled = settle(LocalControls(ports))
        flow, net, notes = settled.flow, settled.network(), [_moves_in_words(settled)]
    else:
        point, held = ports.as_found, HeldBuses.of(ports)
        flow = (linear_flow if method == "linear" else solve_flow)(ports, point, held=held)
    fields = flow_fields(net, flow, build=built - started, solve=perf_counter() - built)
    fields |= {"notes": (*notes, *fields["notes"]), "controls": controls if net.controls else None}
    return PowerFlow(**fields)


def _moves_in_words(settled: ControlledFlow) -> str:
    controls, after = settled.controls, settled.state
    if not controls:
        return "The network has no local control that acts."
    before, names = controls.as_found, map(target_of, controls.controls)
    each = zip(names, before.taps + before.settings, after.taps + after.settings, strict=False)
    moved = [f"{name} from {old:g} to {new:g}" for name, old, new in each if old != new]
    return (
        f"Local controls act, and move {listed(moved, len(moved)) if moved else 'no tap or bank'}."
    )
