"""`opfrelax.schedule`, and the other public names of scheduling."""

from collections.abc import Sequence

import pandas as pd

from opfrelax.errors import InputError, one_of
from opfrelax.io.parsing.reading import TableSource
from opfrelax.io.parsing.times import Calendar
from opfrelax.network.model import Network
from opfrelax.network.solar import is_solar
from opfrelax.powerflow.run import Loads
from opfrelax.scheduling.battery import Battery, Storage, read_batteries
from opfrelax.scheduling.controller import Controller
from opfrelax.scheduling.horizon import read_horizon
from opfrelax.scheduling.requests import read_requests
from opfrelax.scheduling.result import Schedule, assemble
from opfrelax.scheduling.task import Method, Objective, Task
from opfrelax.scheduling.without_network import solve_without_network

__all__ = ["Battery", "Controller", "Schedule", "schedule"]

_NEED_A_NETWORK = dict.fromkeys(("bus", "phase", "solar"), "there is no network")


def schedule(
    requests: TableSource,
    base_load: TableSource | pd.Series,
    network: Network | None = None,
    *,
    batteries: Sequence[Battery] | TableSource = (),
    objective: Objective = "flatten",
    method: Method = "auto",
    partial: bool = False,
    gap: float | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    timezone: str | None = None,
    day_first: bool | None = None,
) -> Schedule:
    """Choose when each request draws its energy, and bound how far from optimal that is.

    `requests` has the columns id, arrival, departure, energy_kwh and max_kw, and may have min_kw,
    bus and phase. `base_load` has time and kw, and may have target_kw, price and solar. Each is a
    DataFrame, or a CSV or xlsx file.

    "flatten" minimises the mean square of the total load less its target. On a `network` the total
    is the power at the source, a power flow confirms every slot, and `loads`, `vmin` and `vmax` are
    as in `solve`. The method "central" solves one convex program, as a cross-check. With `partial`,
    requests that cannot be met get as much as possible.
    """
    one_of("objective", objective, ("flatten", "cost", "loss"))
    one_of("method", method, ("auto", "central"))
    if gap is not None and not (isinstance(gap, float) and 0 < gap < 1):
        raise InputError(f"the gap tolerance must be between 0 and 1, not {gap!r}")
    if network is None and (
        objective == "loss" or loads != "as-given" or (vmin, vmax) != (None, None)
    ):
        raise InputError("the objective loss, and loads, vmin and vmax, need a network")
    calendar = Calendar(timezone, day_first)
    horizon = read_horizon(base_load, calendar)
    asked = read_requests(requests, horizon.slots, calendar, partial)
    stores, notes = read_batteries(batteries, _NEED_A_NETWORK if network is None else {})
    storage = Storage.of(stores, horizon.slots.count, horizon.slots.hours)
    task = Task(horizon, asked, stores, storage, objective, method, gap, partial)
    if network is None:
        outcome = solve_without_network(task)
    else:
        from opfrelax.scheduling.on_feeder.solve import Feeder, solve_on_feeder

        outcome = solve_on_feeder(task, Feeder(network, loads, vmin, vmax))
    return assemble(task, outcome, _unused_columns(task, network) + notes)


def _unused_columns(task: Task, network: Network | None) -> list[str]:
    """Call after solving, when every column that counts has been read."""
    requests = _NEED_A_NETWORK if network is None else {}
    base = dict(requests)
    if task.objective != "cost":
        base["price"] = "it is for the objective cost"
    if task.objective != "flatten":
        base["target_kw"] = "it is for the objective flatten"
    if network is not None and not any(map(is_solar, network.devices)):
        base["solar"] = "the network has no solar plant"
    return [
        *task.horizon.table.unused_notes("the base load", base),
        *task.requests.table.unused_notes("the requests", requests),
    ]
