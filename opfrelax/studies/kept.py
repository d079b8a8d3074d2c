"""The columns that `study(keep=...)` adds to each row."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import pandas as pd

from opfrelax._arrays import Array
from opfrelax.api import solve
from opfrelax.errors import one_of
from opfrelax.exactness.api import certify
from opfrelax.network.model import Network
from opfrelax.network.solar import available_kw, is_solar
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.run import prepare
from opfrelax.powerflow.tables import bus_columns
from opfrelax.relaxations.registry import FORMULATIONS, relaxation_for
from opfrelax.result import Result
from opfrelax.solving.remedies import unexplained
from opfrelax.studies.rows import Row

KINDS = ("voltages", "prices", "loads", "exactness")
NEED_A_RESULT = frozenset({"prices", "exactness"})  # which a batch does not make


def kinds_of(keep: Any) -> tuple[str, ...]:
    """The kinds that `keep` names, in one order, so that equal studies look equal."""
    several = isinstance(keep, Iterable) and not isinstance(keep, str)
    given = list(keep) if several else [keep] if keep else []
    for kind in given:
        one_of("keep", kind, KINDS)
    return tuple(kind for kind in KINDS if kind in given)


def input_cells(net: Network) -> Row:
    """Each load's nameplate power in the scenario, and what the sun lets each plant give."""
    cells: Row = {}
    for load in net.loads:
        cells[f"load_kw:{load.name}"], cells[f"load_kvar:{load.name}"] = load.kw, load.kvar
    return cells | {f"available_kw:{d.name}": available_kw(d) for d in net.devices if is_solar(d)}


def voltage_cells(flow: Flow) -> Row:
    buses, phases, magnitude, angle = bus_columns(flow)
    return _by_node(buses, phases, {"vm_pu": magnitude, "va_deg": angle})


def bus_cells(result: Result, *columns: str) -> Row:
    buses = result.buses
    values = {name: buses[name].to_numpy(dtype=float) for name in columns if name in buses}
    return _by_node(buses["bus"].to_numpy(), buses["phase"].to_numpy(), values)


def _by_node(buses: Array, phases: Array, columns: Mapping[str, Array]) -> Row:
    """A cell for each column and node. A bus with several nodes has the phase in each name."""
    several = pd.Index(buses).duplicated(keep=False)
    labels = [f"{b}:{p}" if own else b for b, p, own in zip(buses, phases, several, strict=True)]
    return {
        f"{name}:{label}": value
        for name, values in columns.items()
        for label, value in zip(labels, values.tolist(), strict=True)
        if not math.isnan(value)
    }


@unexplained()
def exactness_cells(net: Network, result: Result, options: Mapping[str, Any]) -> Row:
    """How exact the study's relaxation is, or else the plain one that fits the network."""
    loads, method = options.get("loads", "as-given"), options.get("method")
    if method not in FORMULATIONS:
        method = relaxation_for(prepare(net, loads))
        own = {
            name: value for name, value in options.items() if name not in ("method", "iteration")
        }
        result = solve(net, method, **own)
    cells: dict[str, Any] = {"relaxation": method, "exact": result.exact}
    cells |= {"rank_ratio": result.rank_ratio, "relaxation_bound": result.relaxation_bound}
    if (objective := options.get("objective")) in (None, "loss", "cost"):  # the theorems' scope
        limits: dict[str, Any] = {name: options.get(name) for name in ("vmin", "vmax")}
        known = certify(net, objective=objective, loads=loads, solve=False, samples=0, **limits)
        cells |= {"guaranteed": " ".join(known.guaranteed), "c1_margin": known.c1_margin}
    return {name: cell for name, cell in cells.items() if cell is not None}
