"""`opfrelax.hosting`."""

import os
from collections.abc import Callable, Iterable, Sequence
from typing import Literal

import pandas as pd
from numpy.typing import ArrayLike

from opfrelax.errors import InputError, one_of
from opfrelax.powerflow.run import Loads
from opfrelax.studies.api import run_study, with_sites
from opfrelax.studies.members import (
    Networks,
    operation_for_limits,
    read_members,
    solve_options,
)
from opfrelax.studies.plan import Member, StudyPlan
from opfrelax.studies.runner import Execution
from opfrelax.studies.scenarios import Scenarios, ScenarioSource


class _HostingPlan(StudyPlan):
    @property
    def columns(self) -> Sequence[str]:
        firm = ("firm_kw", "firm_limit") if "firm" in self.options else ()
        gain = ("gain_kw", "undispatched_kw", "undispatched_limit") * ("dispatch" in self.options)
        return ("status", "hosting_kw", "limit", *firm, *gain, "message")


def hosting(
    networks: Networks,
    buses: str | Iterable[str] | None = None,
    *,
    direction: Literal["solar", "load"] = "solar",
    controls: Literal["local", "held"] = "local",
    firm: bool = False,
    dispatch: str | Iterable[str] | None = None,
    scenarios: ScenarioSource = None,
    load_scale: ArrayLike | None = None,
    solar_scale: ArrayLike | None = None,
    max_kw: float | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    ratings: bool = False,
    max_unbalance: float | None = None,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
) -> pd.DataFrame:
    """How much new solar, or new load, each of `buses` can take as the feeder is operated.

    It rises slowly from zero, at unity power factor and with equal power on each phase, while the
    regulators, capacitor controls and inverter curves act, until a limit is met.

    Args:
        networks: One network, a list, or a mapping from labels. Each is a `Network` or anything
            that `read` takes.
        buses: Their names. Default: each but the sources'.
        direction: "solar" or "load". Default: "solar".
        controls: "local" lets the network's own controls act, and "held" leaves all as found.
            Default: "local".
        firm: Whether to add `firm_kw`, which holds wherever the controls rest. Default: False.
        dispatch: What may be set to make room, as for `solve`, but no taps. Default: none.
        scenarios: As for `study`. Default: the network as it is.
        load_scale: Factors on every load. The scenarios are run at each. Default: 1.
        solar_scale: Factors on what the sun offers every plant, likewise. Default: 1.
        max_kw: The most to try, in kW. Default: ten times the load.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.
        workers: How many local processes; 1 is this process. Default: one for each core.
        scheduler: The address of a Dask scheduler to run on. Default: none.
        journal: A file that records rows as they finish, so that the same call resumes. Default:
            none.
        progress: Called with the rows done and their total. Default: none.

    Returns:
        A row for each bus and scenario. Every size up to `hosting_kw` is proved to keep the limits
        on that ramp, and `limit` is the one that it meets.

    Examples:
        >>> import opfrelax as opf
        >>> table = opf.hosting("sce56", "19", direction="load", vmin=0.93, workers=1)
        >>> table["limit"].tolist()
        ['min voltage_pu at 19 (1)']
    """
    one_of("direction", direction, ("solar", "load"))
    execution = Execution(workers, scheduler, journal, progress)
    limits = {"vmin": vmin, "vmax": vmax, "ratings": ratings, "max_unbalance": max_unbalance}
    options = solve_options({"objective": "loss", "loads": loads, **limits})
    members = with_sites(read_members(networks, options), buses, max_kw)
    _refuse_held_voltages(members)
    options |= operation_for_limits(members, controls, dispatch)
    options |= {"direction": direction} | ({"firm": True} if firm else {})
    factors = Scenarios.of(scenarios, {"load": load_scale, "solar": solar_scale})
    factors = factors.with_clock() if controls == "local" else factors
    table = run_study(_HostingPlan(members, factors, options, hosting=True), execution)
    table.attrs["direction"] = direction
    return table


def _refuse_held_voltages(members: Iterable[Member]) -> None:
    for member in members:
        devices = member.net.devices if member.net else ()
        if holding := [d.name for d in devices if getattr(d, "vm_pu", None) is not None]:
            raise InputError(
                f"{member.label}: hosting needs generators at a fixed kvar, but {holding[0]!r} "
                "holds a voltage; take away its vm_pu, or use hosting_capacity, which dispatches it"
            )
