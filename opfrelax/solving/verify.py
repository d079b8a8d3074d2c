"""`opfrelax.verify`: how good are set-points that came from somewhere else?"""

from dataclasses import replace

import numpy as np
import pandas as pd

from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.given import Given, flows_at_given
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.solving.limit_tables import COLUMNS, describe_limits, limit_table
from opfrelax.solving.local_search import add_prices
from opfrelax.solving.methods import Request
from opfrelax.solving.optimise import optimise
from opfrelax.solving.report import report
from opfrelax.solving.search import FEASIBILITY_TOL, Point, Search


def verify(
    net: Network,
    setpoints: Given,
    *,
    objective: Goal | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    gap: float = 1e-5,
    ganged: bool = False,
    ratings: bool = False,
    max_unbalance: float | None = None,
) -> Result:
    """Judge the given set-points, and no others. Devices that are left out stay as they are.

    `setpoints` is a Result, a table like `Result.devices`, or a mapping from a device's name to
    its (kW, kvar). If they break a limit, `feasible` is false and `limits` lists what they break.
    A generator with `vm_pu` goes on holding its voltage, unless it is given a kvar.
    """
    requirements = Requirements(ganged, ratings, max_unbalance)
    request = Request("auto", objective, loads, vmin, vmax, gap, Settings(), None, requirements)
    search = request.search(net)
    flow, broken = _likeliest_flow(search.opf, setpoints)
    if flow is None:
        return _rejected(search, request, broken, "No power flow exists.")
    if len(broken):
        return _rejected(search, request, broken, f"They break limits: {describe_limits(broken)}.")
    search.method = "gradient"
    given = search.confirm(flow, marginal_costs(search.opf, flow))
    search.bound_at(given)
    if (search.gap_of(given.value, search.bound) or 0) > gap or not np.isfinite(search.bound):
        optimise(search, "auto", request.settings)
        _take_prices(search, given)
    best, search.best, search.solution = search.best, given, None
    if best and (search.gap_of(given.value, best.value) or 0) > gap:
        search.notes.append(f"Other set-points reach {best.value:.8g}; opfrelax.solve finds them.")
    return report(search)


def _likeliest_flow(opf: Opf, setpoints: Given) -> tuple[Flow | None, pd.DataFrame]:
    """The operable flow that breaks the fewest limits, and those limits."""
    best, fewest = None, pd.DataFrame(columns=COLUMNS)
    for flow in flows_at_given(opf.ports, setpoints, (opf.voltages.high, opf.voltages.low)):
        tables = [_outside_ranges(opf, flow), limit_table(opf, flow, None, FEASIBILITY_TOL)]
        if not (found := [table for table in tables if len(table)]):
            return flow, pd.DataFrame(columns=COLUMNS)
        if best is None or sum(map(len, found)) < len(fewest):
            best, fewest = flow, pd.concat(found, ignore_index=True)
    return best, fewest


def _take_prices(search: Search, given: Point) -> None:
    """Set-points as good as the optimum have its prices, and any others have none."""
    best, gap = search.best, search.gap_of(given.value, search.bound)
    if best is None or gap is None or gap > search.tolerance:
        given.multipliers = given.known_prices = None
        return
    if best is given:  # its own multipliers leave out the limits that bind
        given.multipliers = given.known_prices = None
        add_prices(search)
        best = search.best or given
    given.opf, given.multipliers, given.known_prices = best.opf, best.multipliers, best.prices()


def _rejected(search: Search, request: Request, limits: pd.DataFrame, why: str) -> Result:
    optimise(search, "auto", request.settings)
    search.best = search.solution = None
    result = report(search)
    rest = " No other set-points can meet the limits either." * (result.status == "infeasible")
    return replace(result, limits=limits, message=f"These set-points are not feasible. {why}{rest}")


def _outside_ranges(opf: Opf, flow: Flow) -> pd.DataFrame:
    """A row for each set-point that its device cannot take, with the nearest that it can."""
    ports, circuit, given = opf.ports, opf.circuit, flow.setpoints
    nearest, rows = opf.clipped(given), []
    gain = circuit.kva * np.where(ports.ranges.susceptance, abs(flow.across[ports.devices]) ** 2, 1)
    names = [circuit.net.devices[k].name for k in ports.owner[ports.devices]]
    phases = circuit.nodes.number[ports.plus[ports.devices]].astype(str)
    for kind, part in (("device_kw", np.real), ("device_kvar", np.imag)):
        value, bound = part(given.device), part(nearest.device)
        for k in np.flatnonzero(
            abs(value - bound) > FEASIBILITY_TOL * ports.size[ports.devices]
        ).tolist():
            rows.append((kind, names[k], phases[k], bound[k] * gain[k], value[k] * gain[k]))
    for k in np.flatnonzero(abs(given.source - nearest.source) > FEASIBILITY_TOL).tolist():
        rows.append(
            ("source_pu", circuit.net.sources[k].name, "", nearest.source[k], given.source[k])
        )
    full = [(*row, "max" if v > b else "min", b, v, abs(v - b), np.nan) for *row, b, v in rows]
    return pd.DataFrame(full, columns=COLUMNS)
