"""`opfrelax.stack`: one model of several scenarios or periods."""

from collections import defaultdict
from collections.abc import Iterable, Mapping
from dataclasses import replace
from operator import is_
from typing import Any

import numpy as np
import pandas as pd

from opfrelax.errors import InputError
from opfrelax.io.files import Case, as_network
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.modelling import changes
from opfrelax.modelling.expressions import Expressions
from opfrelax.network import copies
from opfrelax.network.model import Network
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.objectives import has_costs
from opfrelax.problem.opf import Opf
from opfrelax.problem.stacked import Stacked
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.stacked import enclose_each
from opfrelax.relaxations.maps import BranchMatrices
from opfrelax.relaxations.settings import Settings
from opfrelax.result import Result, StackResult
from opfrelax.search.clock import Clock
from opfrelax.search.incumbent import Point
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.solving.build import Model, requested
from opfrelax.solving.methods import Request
from opfrelax.solving.report import report

_VERDICT = "status", "method", "assumptions", "bounds"


def stack(networks: Iterable[Case], method: str = "auto", **options: Any) -> "Stack":
    """Build one model of several networks, to be joined by shared variables and constraints.

    The objective is the sum of theirs, until it is replaced. Each scenario is confirmed by its own
    power flow, and the bound covers the whole.

    Args:
        networks: The scenarios or periods. They may differ in anything but their kind.
        method: As for `build`. Default: "auto".
        **options: Those of `build`, which hold in every scenario.

    Returns:
        A `Model`, whose `scenarios[k]` has the quantities of network k. Its results have
        `scenarios` too. In the whole, bus "19" of network 3 is called "3/19".

    Examples:
        >>> import opfrelax as opf
        >>> model = opf.stack(["sce56", "sce56"])
        >>> light, heavy = model.scenarios
        >>> light.update(loads=0.5)
        >>> model.add_constraint(light.device_kvar("pv45") == heavy.device_kvar("pv45"))
        >>> [round(each.loss_kw) for each in model.solve().scenarios]
        [6, 24]
    """
    if isinstance(networks, str | Network | Mapping) or not isinstance(networks, Iterable):
        raise InputError(f"stack takes a list of networks, not a {type(networks).__name__}")
    if not (nets := [as_network(case) for case in networks]):
        raise InputError("stack needs at least one network")
    if options.get("objective") is None and len(set(map(has_costs, nets))) > 1:
        raise InputError("only some of the networks have costs, so name the objective")
    scaled = options.pop("scaled", True)
    request = requested(method, **options)
    clock = request.new_clock()
    with clock.stage("build"):
        return Stack(nets, request, scaled, clock)


class Stack(Model):
    """A model of networks side by side."""

    def __init__(self, nets: list[Network], request: Request, scaled: bool, clock: Clock) -> None:
        own = tuple(_set_up(request, net, k, nets[0].base_mva) for k, net in enumerate(nets))
        whole = request.opf(copies.side_by_side([each.circuit.net for each in own]))
        opf = Stacked(**{f: getattr(whole, f) for f in whole.__dataclass_fields__}, scenarios=own)
        limits = request.vmin, request.vmax
        super().__init__(opf, request.method, request.loads, limits, scaled, clock, request)
        self.scenarios = tuple(ScenarioQuantities(self, k) for k in range(len(nets)))

    @property
    def _own_opfs(self) -> tuple[Opf, ...]:
        assert isinstance(self._opf, Stacked)
        return self._opf.scenarios

    def _enclose(self, opf: Opf) -> Enclosure:
        assert isinstance(opf, Stacked)
        return enclose_each(opf, opf.scenarios)

    def _restated(self, old: Opf, net: Network, request: Request) -> Opf:
        assert isinstance(old, Stacked)
        whole, scenarios = super()._restated(old, net, request), []
        nets = [own.circuit.net for own in old.scenarios]
        before, after = (copies.parts_by_network(each, nets) for each in (old.circuit.net, net))
        for own, was, now in zip(old.scenarios, before, after, strict=True):
            new = {
                group: [copies.unnumbered(part) for part in parts]
                for group, parts in now.items()
                if not all(map(is_, parts, was[group]))
            }
            if new or request != self._request:
                own = super()._restated(own, own.circuit.net.replace(**new), request)
            scenarios.append(own)
        assert isinstance(whole, Stacked)
        return replace(whole, scenarios=tuple(scenarios))

    def _tries_prices_first(self, settings: Settings) -> bool:
        return False  # the descent is dense in the set-points

    def _reported(self, result: Result, search: Search) -> StackResult:
        opf, best = self._opf, search.best
        assert isinstance(opf, Stacked)
        flows = list(opf.own_flows(best.flow)) if best else [None] * len(opf.scenarios)
        rows = [
            _by_scenario(table, column)
            for table, column in (
                (result.buses, "bus"),
                (result.branches, "branch"),
                (result.limits, "name"),
                (result.price_parts, "bus"),
            )
        ]
        scenarios = tuple(
            _share_of(result, own, flow, *(each[k] for each in rows))
            for k, (own, flow) in enumerate(zip(opf.scenarios, flows, strict=True))
        )
        return StackResult(**vars(result), scenarios=scenarios)


def _set_up(request: Request, net: Network, number: int, base_mva: float) -> Opf:
    """A method may reduce the network, which must see it alone and on its own base."""
    if request.objective == "cost" and not has_costs(net):  # its own result then gives its loss
        request = replace(request, objective="loss")
    try:
        opf = request.opf(net)
        is_same = net.base_mva == base_mva
        return opf if is_same else request.opf(opf.circuit.net.replace(base_mva=base_mva))
    except InputError as error:
        raise InputError(f"network {number}: {error}") from error


def _by_scenario(table: pd.DataFrame, column: str) -> Mapping[int, pd.DataFrame]:
    """Return the rows of each scenario, with its own names in `column`."""
    split = [copies.number_and_name(name) for name in table[column]]
    renamed = table.assign(**{column: [name for _, name in split]})
    groups = renamed.groupby(np.array([number for number, _ in split], dtype=int))
    found: dict[Any, pd.DataFrame] = {
        number: rows.reset_index(drop=True) for number, rows in groups
    }
    return defaultdict(table.iloc[:0].copy, found)


def _share_of(
    whole: Result,
    opf: Opf,
    flow: Flow | None,
    buses: pd.DataFrame,
    branches: pd.DataFrame,
    limits: pd.DataFrame,
    price_parts: pd.DataFrame,
) -> Result:
    """Report a scenario's own power flow, with the verdict, prices and ranks of the whole."""
    search = Search(Problem(opf), 0.5)
    if flow is not None:
        search.incumbent.best = Point.at(search.problem, flow)
    own = report(search)
    if flow is not None:
        own.buses[["price_kw", "price_kvar"]] = buses[["price_kw", "price_kvar"]]
        own.branches["rank_ratio"] = branches["rank_ratio"]
    return replace(
        own,
        **{name: getattr(whole, name) for name in _VERDICT},
        message=f"The verdict is on the whole stack. {whole.message}",
        limits=limits,
        price_parts=price_parts,
        _evidence=None,
    )


class ScenarioQuantities(Expressions):
    """The quantities of one network in a stack, by that network's own names."""

    def __init__(self, whole: Stack, number: int) -> None:
        self._whole, self._number, self._first = whole, number, whole._own_opfs[number]
        self.method, self._named = whole.method, whole._named
        self._finder = whole._finder.of_scenario(number, self._first.ports)

    @property
    def _lifted(self) -> RelaxedOpf:
        return self._whole._lifted

    @property
    def network(self) -> Network:
        """The network with the latest loads and ratings."""
        return self._whole._own_opfs[self._number].circuit.net

    def update(
        self,
        *,
        loads: changes.NewLoads | None = None,
        solar: changes.NewSolar | None = None,
        max_amps: Mapping[str, float | None] | None = None,
        max_kva: Mapping[str, float | None] | None = None,
    ) -> None:
        """As `Model.update`, for this scenario alone."""
        first = self._first.circuit.net
        given = {
            "loads": None if loads is None else changes.loads_by_name(first, loads),
            "solar": None if solar is None else changes.solar_by_name(first, solar),
            "max_amps": max_amps,
            "max_kva": max_kva,
        }
        numbered: dict[str, Any] = {
            argument: {copies.name_in(self._number, name): new for name, new in by_name.items()}
            for argument, by_name in given.items()
            if by_name is not None
        }
        self._whole.update(**numbered)

    def branch_matrices(self, branch: str) -> BranchMatrices:
        """As `Model.branch_matrices`."""
        return self._whole.branch_matrices(copies.name_in(self._number, branch))
