"""`opfrelax.study` and `opfrelax.hosting_capacity`."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import pandas as pd
from numpy.typing import ArrayLike

from opfrelax.errors import InputError
from opfrelax.powerflow.run import Loads
from opfrelax.studies.hosting.capacity import sites_of
from opfrelax.studies.members import Networks, read_members, solve_options
from opfrelax.studies.notes import study_notes
from opfrelax.studies.plan import Member, Plan
from opfrelax.studies.runner import Execution, run
from opfrelax.studies.scenarios import Scenarios, ScenarioSource, refuse_too_many


def study(
    networks: Networks,
    scenarios: ScenarioSource = None,
    *,
    load_scale: ArrayLike | None = None,
    solar_scale: ArrayLike | None = None,
    setpoints: bool = False,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve each network in each scenario, as `solve` would with `options`: one row for each.

    `scenarios` is a table or a file of factors, in the columns "load", "solar", "load:NAME" and
    "solar:NAME". It is run at every combination of `load_scale` and `solar_scale`. `setpoints`
    adds the devices' powers to the result. A scenario that fails is a row with its reason.
    The table's `attrs["notes"]` say what was assumed or left out.

    The work goes to `workers` local processes (by default one for each core; 1 is this process),
    or to the Dask `scheduler` at an address. With a `journal` file, the same call resumes an
    interrupted study. `progress` is called with the rows done and their total.
    """
    execution, options = Execution(workers, scheduler, journal, progress), solve_options(options)
    factors = Scenarios.of(scenarios, {"load": load_scale, "solar": solar_scale})
    return run_study(
        Plan(read_members(networks, options), factors, options, bool(setpoints)), execution
    )


def hosting_capacity(
    networks: Networks,
    buses: str | Iterable[str] | None = None,
    *,
    scenarios: ScenarioSource = None,
    load_scale: ArrayLike | None = None,
    solar_scale: ArrayLike | None = None,
    max_kw: float | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    gap: float = 1e-2,
    ganged: bool = False,
    ratings: bool = False,
    max_unbalance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> pd.DataFrame:
    """How much new solar each of `buses` can take on its own: by default, each but the sources'.

    The capacity is how far a plant's output can rise from zero within the limits, at unity power
    factor and with equal power on each phase. A power flow confirms `hosting_kw`, which stops at
    `max_kw` (by default ten times the load). No set-points let the output pass `upper_bound_kw`.
    The status is "optimal" if the two are within `gap`. The other arguments are those of `study`.
    """
    execution = Execution(workers, scheduler, journal, progress)
    options = solve_options({"objective": "loss", "loads": loads, "vmin": vmin, "vmax": vmax})
    options |= solve_options({"ganged": ganged, "ratings": ratings, "max_unbalance": max_unbalance})
    options["gap"] = gap
    factors = Scenarios.of(scenarios, {"load": load_scale, "solar": solar_scale})
    members = _with_sites(read_members(networks, options), buses, max_kw)
    return run_study(Plan(members, factors, options, hosting=True), execution)


def _with_sites(members: list[Member], buses: Any, max_kw: float | None) -> list[Member]:
    """Each network gets those of `buses` that it has."""
    if buses is not None:
        several = isinstance(buses, Iterable) and not isinstance(buses, str)
        buses = list(dict.fromkeys(map(str, buses if several else [buses])))
        known = {bus.name for member in members if member.net for bus in member.net.buses}
        if unknown := [bus for bus in buses if bus not in known]:
            raise InputError(f"there is no bus {unknown[0]!r}")
    members = [replace(m, sites=sites_of(m.net, buses, max_kw)) if m.net else m for m in members]
    if not any(member.sites for member in members):
        raise InputError("there are no buses to study")
    return members


def run_study(plan: Plan, execution: Execution) -> pd.DataFrame:
    refuse_too_many(len(plan))
    notes = study_notes(plan)
    if taken := {"network", "bus", *plan.columns} & set(plan.scenarios.labels):
        raise InputError(f"the scenarios' index is named {min(taken)!r}, as a result is; rename it")
    table = run(plan, execution)
    table.attrs["notes"] = notes
    return table
