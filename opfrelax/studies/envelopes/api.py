"""`opfrelax.envelopes`, and what it returns."""

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Literal, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfrelax._arrays import Array
from opfrelax._json import plain
from opfrelax._words import counted, listed
from opfrelax.errors import InputError, one_of
from opfrelax.io.files import Case
from opfrelax.io.parsing.reading import TableSource, read_table
from opfrelax.io.parsing.table import Table
from opfrelax.io.parsing.totals import without_totals
from opfrelax.network.model import Network
from opfrelax.powerflow.held import set_voltages
from opfrelax.powerflow.run import Loads, prepare
from opfrelax.studies.api import run_study
from opfrelax.studies.envelopes.exports import Customers
from opfrelax.studies.envelopes.scenario import COLUMNS
from opfrelax.studies.members import operation_for_limits, read_members, solve_options
from opfrelax.studies.plan import StudyPlan
from opfrelax.studies.rows import with_places
from opfrelax.studies.runner import Execution
from opfrelax.studies.scaling import Scaling
from opfrelax.studies.scenarios import Scenarios, ScenarioSource, refuse_too_many

Sizes: TypeAlias = Mapping[str, float] | pd.Series | Iterable[str] | TableSource | None

_MOST_SLOPES = 100_000_000  # nodes × customers


@dataclass(frozen=True, eq=False, repr=False)
class Envelopes:
    """Customers' limits. `total_kw` and the like are numbers for one moment, or one a scenario.

    Every mix within the limits is proved safe. "optimal" means that their total is
    within the gap of `upper_bound_kw`, and "feasible" that the proof does not reach so far.
    """

    rows: pd.DataFrame  # the scenario's labels, customer, export_kw and any import_kw
    summary: pd.DataFrame  # for each scenario: its labels, status, totals, limit and message
    notes: tuple[str, ...]
    one_moment: bool

    def _column(self, name: str) -> Any:
        return self.summary[name].tolist()[0] if self.one_moment else self.summary[name]

    @property
    def status(self) -> Any:
        return self._column("status")

    @property
    def total_kw(self) -> Any:
        return self._column("total_kw")

    @property
    def upper_bound_kw(self) -> Any:
        """No limits in these proportions can add up to more."""
        return self._column("upper_bound_kw")

    def __repr__(self) -> str:
        totals = self.summary["total_kw"]
        span = " to ".join(dict.fromkeys(f"{kw:.6g}" for kw in (totals.min(), totals.max())))
        return f"<Envelopes: {counted(len(totals), 'scenario')}, {span} kW in all>"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON. With scenarios, each column of `summary` is a list."""
        summary = plain(self.summary)
        verdict = {name: [row[name] for row in summary] for name in summary[0]}
        verdict = summary[0] if self.one_moment else verdict
        return {**verdict, "notes": list(self.notes), "rows": plain(self.rows)}


class _EnvelopePlan(StudyPlan):
    @property
    def columns(self) -> Sequence[str]:
        ways = ("export_kw", "import_kw") if "direction" in self.options else ()
        return (*COLUMNS[:2], *ways, *COLUMNS[2:])


def envelopes(
    net: Case,
    scenarios: ScenarioSource = None,
    *,
    customers: Sizes = None,
    load_scale: ArrayLike | None = None,
    solar_scale: ArrayLike | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    ratings: bool = False,
    max_unbalance: float | None = None,
    gap: float = 1e-2,
    workers: int | None = None,
    scheduler: str | None = None,
    journal: str | os.PathLike[str] | None = None,
    progress: Callable[[int, int], object] | None = None,
    direction: Literal["export", "import", "both"] = "export",
    controls: Literal["held", "local"] = "held",
    dispatch: str | Iterable[str] | None = None,
) -> Envelopes:
    """How much each customer may export or import, whatever the others do, with every limit kept.

    A customer is a load, and does so at unity power factor on top of what it draws.

    Args:
        net: A `Network`, or anything that `read` takes.
        scenarios: A table or a file with a row for each scenario: factors in columns such as
            "load", "solar" and "load:NAME", or powers as in "kw:NAME". Default: the network as it
            is.
        customers: Names of loads; or sizes, as a mapping or a table of customer and size, to which
            the limits are in proportion. Default: all loads get the same limit.
        load_scale: Factors on every load. The scenarios are run at each. Default: 1.
        solar_scale: Factors on what the sun offers every plant, likewise. Default: 1.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.
        gap: The largest gap that counts as "optimal", as a fraction of the total. Default: 0.01.
        workers: How many local processes; 1 is this process. Default: one for each core.
        scheduler: The address of a Dask scheduler to run on. Default: none.
        journal: A file that records rows as they finish, so that the same call resumes. Default:
            none.
        progress: Called with the rows done and their total. Default: none.
        direction: "import" gives limits on new load instead. "both" gives limits that hold for any
            mix of the two. Default: "export".
        controls: With "local" the network's own controls act, and the limits hold in every state
            that they could rest in. Default: "held".
        dispatch: The devices that may be given one setting for each scenario, to make room, as for
            `hosting`. Default: none.

    Returns:
        Each customer's limit in kW, their total, and an upper bound on that total.

    Examples:
        >>> import opfrelax as opf
        >>> limits = opf.envelopes("ieee13", customers=["load.611"], vmax=1.06)
        >>> limits.rows["export_kw"].round(-1).tolist()
        [510.0]
    """
    limits = {"vmin": vmin, "vmax": vmax, "ratings": ratings, "max_unbalance": max_unbalance}
    options = solve_options({"objective": "loss", "loads": loads, **limits}) | {"gap": gap}
    one_of("direction", direction, ("export", "import", "both"))
    options |= {} if direction == "export" else {"direction": direction}
    factors = Scenarios.of(scenarios, {"load": load_scale, "solar": solar_scale})
    factors = factors.with_clock() if controls == "local" else factors
    workers = 1 if workers is None and scheduler is None and len(factors) == 1 else workers
    execution = Execution(workers, scheduler, journal, progress)
    [member] = read_members([net], options)
    assert member.net is not None
    options |= operation_for_limits([member], controls, dispatch)
    chosen, notes = _customers(member.net, customers, loads)
    refuse_too_many(len(factors), len(chosen.names))
    plan = _EnvelopePlan([replace(member, sites=[chosen])], factors, options)
    table = run_study(plan, execution)
    summary = table.drop(columns="network")
    # A journal that an earlier release began may have totals past what is proved.
    unproved = summary["total_kw"] > summary["proved_kw"]
    summary.loc[unproved, "total_kw"], summary.loc[unproved, "gap"] = summary["proved_kw"], np.nan
    rows = factors.labels.iloc[np.arange(len(factors)).repeat(len(chosen.names))]
    rows = rows.reset_index(drop=True).assign(customer=list(chosen.names) * len(factors))
    for way in ("export_kw",) if direction == "export" else ("export_kw", "import_kw"):
        totals = summary.get(way, summary["total_kw"]).mask(summary["total_kw"] == 0, 0.0)
        rows[way] = np.outer(totals, chosen.shares).ravel()
    places = {bus.name: bus.xy for bus in member.net.buses}
    at = {load.name: places[load.bus] for load in member.net.loads}
    rows = with_places(rows, [at[name] for name in chosen.names] * len(factors))
    one_moment = scenarios is None and len(factors) == 1
    first = [table.attrs["controls"]] if "controls" in table.attrs else []
    return Envelopes(rows, summary, (*first, *notes, *table.attrs["notes"]), one_moment)


def _customers(net: Network, given: Sizes, loads: Loads) -> tuple[Customers, list[str]]:
    ports = prepare(net, loads)
    if not np.isnan(set_voltages(ports)).all():
        raise InputError("envelopes need generators at a fixed kvar, but some hold a voltage")
    sizes, notes = np.ones(len(net.loads)), list[str]()
    named = np.arange(len(net.loads))
    if given is not None:
        table, notes = without_totals(_size_table(given), "the customers")
        named = _places(net, table)
        sizes = table.numbers("size", low=0, high=1e12) if "size" in table else np.ones(len(table))
        notes += table.unused_notes("the customers")
    names = [net.loads[int(k)].name for k in named]
    supplied = np.isin(named, ports.owner[ports.loads])
    if unsupplied := [name for name, fed in zip(names, supplied, strict=True) if not fed]:
        notes.append(f"No source reaches these customers, so they get 0 kW: {listed(unsupplied)}.")
    if not (total := math.fsum(sizes := sizes * supplied)):
        raise InputError("there is no customer: no supplied load has a size above zero")
    if (count := ports.circuit.nodes.count) * len(names) > _MOST_SLOPES:
        raise InputError(
            f"{len(names):,} customers at {count:,} nodes are over the limit of "
            f"{_MOST_SLOPES:,} pairs; name fewer customers"
        )
    return Customers(names, (sizes / total).tolist()), notes


def _size_table(given: Any) -> Table:
    if isinstance(given, Mapping | pd.Series):
        given = pd.DataFrame(list(given.items()), columns=["customer", "size"])
    elif isinstance(given, Iterable) and not isinstance(given, str | pd.DataFrame):
        given = pd.DataFrame({"customer": list(given)})
    table = read_table(given, required=["customer"], name="customers")
    if len(table.headers) > 1:  # or sizes under another header would pass for equal ones
        table.require("size")
    return table


def _places(net: Network, table: Table) -> Array:
    """Each customer's place among the loads. Names are matched as in a scenario table."""
    columns = [f"load:{name}" for name in table.text("customer")]
    reached = Scaling(net, columns).reached
    table.refuse([len(reached[c]) != 1 for c in columns], "customer", "is not the name of a load")
    places = np.array([reached[column][0] for column in columns], dtype=int)
    table.refuse(pd.Index(places).duplicated(), "customer", "is on an earlier row too")
    return places
