"""`opfrelax.verify`: how good are set-points that came from somewhere else?"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import pandas as pd

from opfrelax._limit_words import describe_limits
from opfrelax._words import listed
from opfrelax.io.files import Case, as_network
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.given import Given, flows_at_given
from opfrelax.powerflow.run import Loads
from opfrelax.problem.opf import Goal, Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result
from opfrelax.search import tree
from opfrelax.search.incumbent import Point, confirm
from opfrelax.search.node import Node, Tool
from opfrelax.search.state import Search
from opfrelax.solving.limit_tables import COLUMNS, broken_limits
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.report import report
from opfrelax.tools import local, prices


def verify(
    net: Case,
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

    A generator with `vm_pu` goes on holding its voltage, unless it is given a kvar.

    Args:
        net: The network, or a name or path for `read`.
        setpoints: A Result, a table like `Result.devices`, or a mapping from a device's name to its
            (kW, kvar).
        objective: "loss", "cost", "curtailment" (of solar) or "supply" (from the sources). Cost is
            per hour, and the rest are in kW. Default: cost if the network has costs, and else loss.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        gap: The largest gap that counts as "optimal", as a fraction of the objective. Default:
            1e-5.
        ganged: Whether the phases of each device move together. Default: False.
        ratings: Whether the branches' ratings are limits. Default: False.
        max_unbalance: Most negative over positive sequence voltage at each three-phase bus, in
            percent. Default: no limit.

    Returns:
        A result. If the set-points break a limit, `feasible` is false and `limits` lists what they
        break.

    Examples:
        >>> import opfrelax as opf
        >>> opf.verify(opf.read("sce56"), {"pv45": (2000, 300)}).feasible
        True
    """
    net = as_network(net)
    requirements = Requirements(ganged, ratings, max_unbalance)
    request = Request("auto", objective, loads, vmin, vmax, gap, Settings(), None, requirements)
    search = request.search(net)
    search.note(*_left_out(net, setpoints))
    flow, broken = _likeliest_flow(search.problem.opf, setpoints)
    if flow is None:
        return _rejected(search, broken, "No power flow exists.")
    if len(broken):
        return _rejected(search, broken, f"They break limits: {describe_limits(broken)}.")
    given = confirm(search.problem, flow, marginal_costs(search.problem.opf, flow))
    search.keep(given)
    tree.run(search, partial(_from_its_prices, given))
    if not search.closes(search.bound.value):
        Method().run(search)
        _take_prices(search, given)
    if search.best and (search.problem.gap_of(given.value, search.best.value) or 0) > gap:
        search.note(f"Other set-points reach {search.best.value:.8g}; opfrelax.solve finds them.")
    return _report_on(search, given)


def _left_out(net: Network, given: Given) -> Iterator[str]:
    """Say so if a result also moved taps or switches, or shed load."""
    if isinstance(given, Result) and given.network is not net:
        changes = given.changes[given.changes["quantity"].isin(["tap", "closed", "load_kw"])]
        if len(changes):
            yield (
                f"The result's changes to {listed(changes['name'].tolist())} are no set-points, "
                "and are left out. To count them, verify on result.network."
            )


def _from_its_prices(given: Point, node: Node) -> Iterator[Tool]:
    node.found.optimum = given
    yield prices.from_prices


def _report_on(search: Search, given: Point | None) -> Result:
    search.solution = search.relaxation_bound = None
    search.conclude(given)
    return report(search)


def _likeliest_flow(opf: Opf, setpoints: Given) -> tuple[Flow | None, pd.DataFrame]:
    """The operable flow that breaks the fewest limits, and those limits."""
    best, fewest = None, pd.DataFrame(columns=COLUMNS)
    for flow in flows_at_given(opf.ports, setpoints, (opf.voltages.high, opf.voltages.low)):
        if (broken := broken_limits(opf, flow)).empty:
            return flow, broken
        if best is None or len(broken) < len(fewest):
            best, fewest = flow, broken
    return best, fewest


def _take_prices(search: Search, given: Point) -> None:
    """Set-points as good as the optimum have its prices, and any others have none."""
    best, gap = search.best, search.problem.gap_of(given.value, search.bound.value)
    if best is None or gap is None or gap > search.tolerance:
        given.multipliers = given.known_prices = None
        return
    if best is given:  # its own multipliers leave out the limits that bind
        given.multipliers = given.known_prices = None
        tree.use(local.add_prices, Node.root_of(search))
        best = search.best or given
    given.opf, given.multipliers, given.known_prices = best.opf, best.multipliers, best.prices()


def _rejected(search: Search, limits: pd.DataFrame, why: str) -> Result:
    Method().run(search)
    result = _report_on(search, None)
    rest = " No other set-points can meet the limits either." * (result.status == "infeasible")
    return replace(
        result,
        limits=limits,
        changes=result.changes[:0],
        message=f"These set-points are not feasible. {why}{rest}",
    )
