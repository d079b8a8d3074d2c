"""`opfrelax.study` and `opfrelax.hosting_capacity`."""

import os
from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any, Literal

import pandas as pd
from numpy.typing import ArrayLike

from opfrelax._words import as_spelled
from opfrelax.errors import InputError
from opfrelax.powerflow.run import Loads
from opfrelax.solving.priorities import read_priorities
from opfrelax.studies.hosting.capacity import sites_of
from opfrelax.studies.kept import kinds_of
from opfrelax.studies.members import Networks, operation, read_members, solve_options
from opfrelax.studies.notes import (
    controls_in_words,
    limits_in_words,
    objective_in_words,
    study_notes,
)
from opfrelax.studies.plan import Member, StudyPlan
from opfrelax.studies.rows import with_places
from opfrelax.studies.runner import Execution, run
from opfrelax.studies.scenarios import Scenarios, ScenarioSource, refuse_too_many
from opfrelax.studies.settings.direct_study import direct_studies


def study(
    networks: Networks,
    scenarios: ScenarioSource = None,
    *,
    load_scale: ArrayLike | None = None,
    solar_scale: ArrayLike | None = None,
    solar_size: ArrayLike | None = None,
    setpoints: bool = False,
    keep: str | Iterable[str] = (),
    max_tap_steps: int | None = None,
    max_bank_steps: int | None = None,
    controls: Literal["held", "local"] = "held",
    dispatch: str | Iterable[str] | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Solve each network in each scenario.

    A scenario that fails is a row with its reason.

    Args:
        networks: One network, a list, or a mapping from labels. Each is a `Network` or anything
            that `read` takes.
        scenarios: A table or a file with a row for each scenario: factors in columns such as
            "load", "solar" and "load:NAME", or powers as in "kw:NAME". Default: the network as it
            is.
        load_scale: Factors on every load. The scenarios are run at each. Default: 1.
        solar_scale: Factors on what the sun offers every plant, likewise. Default: 1.
        solar_size: Factors on every plant's ratings and power together, likewise. Default: 1.
        setpoints: Whether to add each device's kW and kvar to the table. Default: False.
        keep: More columns: any of "voltages", "prices", "loads" and "exactness". Default: none.
        max_tap_steps: Schedule the taps too, in at most so many steps between rows. Other devices
            are then not dispatched. Default: the rows are independent.
        max_bank_steps: Likewise for the capacitor banks. Default: none.
        controls: With "local" the network's own controls act, and each row of a time series starts
            from the taps and banks that the last one left. Default: "held".
        dispatch: What the OPF may move. Default: as for `solve`.
        workers: How many local processes; 1 is this process. Default: one for each core.
        scheduler: The address of a Dask scheduler to run on. Default: none.
        journal: A file that records rows as they finish, so that the same call resumes. Default:
            none.
        progress: Called with the rows done and their total. Default: none.
        **options: Those of `solve`, with its defaults.

    Returns:
        A row for each network and scenario. Its `attrs["notes"]` say what was assumed or left out.

    Examples:
        >>> import opfrelax as opf
        >>> table = opf.study("sce56", load_scale=[0.5, 1], workers=1)
        >>> table["loss_kw"].round(1).tolist()
        [5.9, 23.7]
    """
    priorities = options.pop("priorities", None)
    execution, options = Execution(workers, scheduler, journal, progress), solve_options(options)
    scales = {"load": load_scale, "solar": solar_scale, "solar_size": solar_size}
    factors, kinds = Scenarios.of(scenarios, scales), kinds_of(keep)
    members = read_members(networks, options)
    if priorities is not None:  # read once, so that workers need no file and a journal knows them
        net = next(member.net for member in members if member.net)
        options["priorities"] = dict(read_priorities(priorities, net).of_load)
    options |= operation(members, controls, dispatch, options.get("discrete", ()))
    factors = factors.with_clock() if controls == "local" else factors
    plan = StudyPlan(members, factors, options, bool(setpoints), keep=kinds)
    if (most_steps := (max_tap_steps, max_bank_steps)) != (None, None):
        table = direct_studies(plan, most_steps)
    else:
        table = run_study(plan, execution)
    table.attrs["objective"] = objective_in_words(plan)
    return table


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
    """How much new solar each of `buses` can take on its own.

    The capacity is how far a plant's output can rise from zero within the limits, at unity power
    factor and with equal power on each phase.

    Args:
        networks: One network, a list, or a mapping from labels. Each is a `Network` or anything
            that `read` takes.
        buses: Their names. Default: each but the sources'.
        scenarios: A table or a file with a row for each scenario: factors in columns such as
            "load", "solar" and "load:NAME", or powers as in "kw:NAME". Default: the network as it
            is.
        load_scale: Factors on every load. The scenarios are run at each. Default: 1.
        solar_scale: Factors on what the sun offers every plant, likewise. Default: 1.
        max_kw: The largest plant to try, in kW. Default: ten times the load.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        gap: The largest gap that counts as "optimal", as a fraction of the capacity. Default: 0.01.
        ganged: Whether the phases of each device move together. Default: False.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.
        workers: How many local processes; 1 is this process. Default: one for each core.
        scheduler: The address of a Dask scheduler to run on. Default: none.
        journal: A file that records rows as they finish, so that the same call resumes. Default:
            none.
        progress: Called with the rows done and their total. Default: none.

    Returns:
        A row for each bus and scenario. Every output up to `hosting_kw` is proved safe, and no
        set-points let the output pass `upper_bound_kw`. `message` names the devices that it moves.

    Examples:
        >>> import opfrelax as opf
        >>> table = opf.hosting_capacity("sce56", "5", max_kw=50, workers=1)
        >>> table["hosting_kw"].round().tolist()
        [50.0]
    """
    execution = Execution(workers, scheduler, journal, progress)
    options = solve_options({"objective": "loss", "loads": loads, "vmin": vmin, "vmax": vmax})
    options |= solve_options({"ganged": ganged, "ratings": ratings, "max_unbalance": max_unbalance})
    options["gap"] = gap
    factors = Scenarios.of(scenarios, {"load": load_scale, "solar": solar_scale})
    members = with_sites(read_members(networks, options), buses, max_kw)
    return run_study(StudyPlan(members, factors, options, hosting=True), execution)


def with_sites(members: list[Member], buses: Any, max_kw: float | None) -> list[Member]:
    """Give each network, as its sites, those of `buses` that it has."""
    if buses is not None:
        several = isinstance(buses, Iterable) and not isinstance(buses, str)
        known = {bus.name for member in members if member.net for bus in member.net.buses}
        named = (as_spelled(str(bus), known) for bus in (buses if several else [buses]))
        buses = list(dict.fromkeys(named))
        if unknown := [bus for bus in buses if bus not in known]:
            raise InputError(f"there is no bus {unknown[0]!r}")
    members = [replace(m, sites=sites_of(m.net, buses, max_kw)) if m.net else m for m in members]
    if not any(member.sites for member in members):
        raise InputError("there are no buses to study")
    return members


def run_study(plan: StudyPlan, execution: Execution) -> pd.DataFrame:
    refuse_too_many(len(plan))
    notes = study_notes(plan)
    if taken := {"network", "bus", *plan.columns} & set(plan.scenarios.labels):
        raise InputError(f"the scenarios' index is named {min(taken)!r}, as a result is; rename it")
    table = run(plan, execution)
    table.attrs["notes"] = notes
    if said := controls_in_words(plan):
        table.attrs["controls"] = said
    if plan.hosting:
        table.attrs["limits"] = limits_in_words(plan)
        table = with_places(table, plan.places())
    return table
