"""`opfrelax.verify`: how good are set-points that came from somewhere else?"""

from dataclasses import replace
from typing import Literal

import numpy as np
import pandas as pd

from opfrelax.errors import ConvergenceError
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.given import Given, flow_at_given
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.solving.limit_tables import COLUMNS, describe_limits, limit_table
from opfrelax.solving.methods import Request
from opfrelax.solving.optimise import optimise
from opfrelax.solving.report import report
from opfrelax.solving.search import WITHIN, Search


def verify(
    net: Network,
    setpoints: Given,
    *,
    objective: Literal["loss", "cost"] | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    gap: float = 1e-5,
) -> Result:
    """Judge the given set-points, and no others. Devices that are left out stay as they are.

    `setpoints` is a Result, a table like `Result.devices`, or a mapping from a device's name to
    its (kW, kvar). If they break a limit, `feasible` is false and `limits` lists what they break.
    """
    request = Request("auto", objective, loads, vmin, vmax, gap, Settings())
    search = request.search(net)
    try:
        flow = flow_at_given(search.opf.ports, setpoints)
    except ConvergenceError:
        return _rejected(search, request, pd.DataFrame(columns=COLUMNS), "No power flow exists.")
    broken = [_outside_ranges(search.opf, flow), limit_table(search.opf, flow, None, WITHIN)]
    if found := [table for table in broken if len(table)]:
        table = pd.concat(found, ignore_index=True)
        return _rejected(search, request, table, f"They break limits: {describe_limits(table)}.")
    search.method = "gradient"
    given = search.confirm(flow, marginal_costs(search.opf, flow))
    search.prove(given)
    if (search.gap_of(given.value, search.bound) or 0) > gap or not np.isfinite(search.bound):
        optimise(search, "auto", request.settings)
        given.multipliers = given.known_prices = None
    best, search.best, search.solution = search.best, given, None
    if best and (search.gap_of(given.value, best.value) or 0) > gap:
        search.notes.append(f"Other set-points reach {best.value:.8g}; opfrelax.solve finds them.")
    return report(search)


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
        for k in np.flatnonzero(abs(value - bound) > WITHIN * ports.size[ports.devices]).tolist():
            rows.append((kind, names[k], phases[k], bound[k] * gain[k], value[k] * gain[k]))
    for k in np.flatnonzero(abs(given.source - nearest.source) > WITHIN).tolist():
        rows.append(
            ("source_pu", circuit.net.sources[k].name, "", nearest.source[k], given.source[k])
        )
    full = [(*row, "max" if v > b else "min", b, v, abs(v - b), np.nan) for *row, b, v in rows]
    return pd.DataFrame(full, columns=COLUMNS)
