"""`opfrelax.to_pandapower`."""

import cmath
import copy
import re
from importlib import import_module
from typing import TYPE_CHECKING, Any

from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.pandapower.changers import position
from opfrelax.io.pandapower.costs import SIGNS
from opfrelax.io.pandapower.dc_lines import direction
from opfrelax.io.pandapower.mapping import to_network
from opfrelax.io.pandapower.net import Net, is_net
from opfrelax.io.pandapower.result_tables import fill_results
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.network.ties import is_closed

if TYPE_CHECKING:
    from opfrelax.result import PowerFlow

_ELEMENT = re.compile(r"(\D+?)(-?\d+)(?:\.(from|to))?")
_LEAST_MW = 1e-12  # a DC line at exactly 0 would turn round


def to_pandapower(result: "PowerFlow", net: Any) -> Any:
    """A copy of the pandapower `net` with the set-points of `result`, ready for `runpp`.

    A device that was added after reading becomes a new sgen. The result tables are filled, with
    the prices per MW and Mvar in `res_bus.lam_p` and `lam_q`.

    Args:
        result: A result of `solve` or `power_flow`.
        net: The pandapower net that was read.

    Returns:
        The copy.

    Examples:
        >>> import opfrelax as opf
        >>> from pandapower.networks import case33bw  # doctest: +SKIP
        >>> net = case33bw()  # doctest: +SKIP
        >>> solved = opf.to_pandapower(opf.solve(opf.read(net)), net)  # doctest: +SKIP
    """
    pandapower = _import_pandapower()
    if not is_net(net):
        raise InputError(f"net must be a pandapower net, not a {type(net).__name__}")
    network = to_network(Net(net))
    _check_fit(result, network)
    changed = copy.deepcopy(net)
    voltage = dict(zip(result.buses["bus"], result.buses["vm_pu"], strict=True))
    for part in (*network.sources, *network.devices):
        table, index, end = _element(part.name)
        if table in ("ext_grid", "gen", "xward", "dcline"):
            _set(changed[table], index, **{f"vm_{end}_pu" if end else "vm_pu": voltage[part.bus]})
    _set_taps(changed, result, network)
    _set_switches(changed, result, network)
    _shed(changed, result, network)
    known = {device.name: device for device in network.devices}
    devices = result.devices[["device", "bus", "kw", "kvar"]]
    for name, bus, kw, kvar in devices.itertuples(index=False):
        if isinstance(device := known.get(name), Generator):
            _set_power(changed, device, complex(kw, kvar))
        elif bus.isdigit():
            pandapower.create_sgen(changed, int(bus), kw / 1e3, kvar / 1e3, name=name)
        else:
            raise InputError(f"{name!r} is on {bus!r}, which is not a bus of the pandapower net")
    fill_results(pandapower, changed, result)
    return changed


def _import_pandapower() -> Any:
    try:
        return import_module("pandapower")
    except ImportError:
        raise InputError("this needs pandapower: pip install 'opfrelax[pandapower]'") from None


def _check_fit(result: "PowerFlow", network: Network) -> None:
    if not hasattr(result, "devices") or not hasattr(result, "loss_kw"):
        raise InputError(f"expected a result and then a net, not a {type(result).__name__} first")
    if result.buses.empty:
        raise InputError(
            f"the result is {getattr(result, 'status', 'empty')}: it has no set-points"
        )
    wanted = {(part.name, part.bus) for part in (*network.sources, *network.devices)}
    for table, column in ((result.sources, "source"), (result.devices, "device")):
        wanted -= set(zip(table[column], table["bus"], strict=True))
    buses = {bus.name for bus in network.buses} ^ set(result.buses["bus"])
    if odd := sorted(name for name, _ in wanted) + sorted(f"bus {bus}" for bus in buses):
        raise InputError(f"the result is not of this net: they differ in {listed(odd, last=', ')}")


def _shed(net: Any, result: Any, network: Network) -> None:
    """A load that was added after reading is not in the net."""
    if getattr(result, "minimised", None) != "shed":
        return
    shares = dict(zip(result.shares["name"], result.shares["share"], strict=True))
    for load in network.loads:
        if share := shares.get(load.name):
            table, index, _ = _element(load.name)
            columns = ("ps_mw", "qs_mvar") if table in ("ward", "xward") else ("scaling",)
            _set(net[table], index, **{c: net[table].loc[index, c] * (1 - share) for c in columns})


def _set_taps(net: Any, result: "PowerFlow", network: Network) -> None:
    taps = getattr(result, "taps", None)
    if taps is None or taps.empty:
        return
    movable = {part.name for part in network.branches if getattr(part, "tap_range", None)}
    rows = {row.name: row for table in ("trafo", "trafo3w") for row in Net(net).rows(table)}
    for name, tap in zip(taps["transformer"], taps["tap"], strict=True):
        if name not in movable:
            raise InputError(f"the result moves the tap of {name!r}, which cannot move in this net")
        row = rows[name.partition(".")[0]]
        _set(net[row.table], int(row.index), tap_pos=position(row, tap))


def _set_switches(net: Any, result: "PowerFlow", network: Network) -> None:
    """A line opens by going out of service, and closes with every switch on it."""
    switches, were = getattr(result, "switches", None), {b.name: b for b in network.branches}
    for name, closed in () if switches is None else switches.itertuples(index=False):
        if name not in were:
            raise InputError(f"the result switches {name!r}, which is not in this net")
        if closed == is_closed(were[name]):
            continue
        table, index, _ = _element(name)
        all_switches = net["switch"]
        if table == "switch":
            columns = ["et", "element", "bus"]
            same = (all_switches[columns] == all_switches.loc[index, columns]).all(axis=1)
            is_line = all_switches.loc[index, "et"] == "l"
            all_switches.loc[same if is_line else index, "closed"] = closed
            continue
        net[table].loc[index, "in_service"] = closed
        if closed and table == "line":
            own = (all_switches["et"] == "l") & (all_switches["element"] == index)
            all_switches.loc[own, "closed"] = True


def _set_dc_line(net: Any, index: int, end: str, kw: float) -> None:
    """The sending end says it all."""
    row = next(row for row in Net(net).rows("dcline") if row.index == index)
    if end == direction(row)[0]:
        mw = max(-kw / 1e3, _LEAST_MW)
        _set(net["dcline"], index, p_mw=mw if end == "from" else -mw)


def _element(name: str) -> tuple[str, int, str]:
    """Its table, its index, and which end of a DC line it is."""
    match = _ELEMENT.fullmatch(name)
    assert match is not None
    return match[1], int(match[2]), match[3] or ""


def _set_power(net: Any, device: Generator, kva: complex) -> None:
    table, index, end = _element(device.name)
    if table == "dcline":
        _set_dc_line(net, index, end, kva.real)
        return
    if table == "gen":  # its reactive power follows from its voltage
        kva = complex(kva.real, device.kvar)
    moved = not cmath.isclose(kva, complex(device.kw, device.kvar), rel_tol=1e-12, abs_tol=1e-12)
    if table == "load":  # it was solved at constant power
        shares = [column for column in net[table] if str(column).startswith("const_")]
        _set(net[table], index, **dict.fromkeys(shares, 0.0))
    if not moved or table in ("ext_grid", "xward"):
        return
    if table not in SIGNS:
        raise InputError(f"{device.name!r} has moved, and an {table} takes no set-point")
    mva = SIGNS[table] * kva / 1e3
    _set(net[table], index, p_mw=mva.real, scaling=1.0)
    if table != "gen":
        _set(net[table], index, q_mvar=mva.imag)


def _set(table: Any, index: int, **cells: float) -> None:
    for column, value in cells.items():
        if column in table and table[column].dtype != float:
            table[column] = table[column].astype(float)
        table.loc[index, column] = value
