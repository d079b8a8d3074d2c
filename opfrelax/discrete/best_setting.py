"""The best setting so far, confirmed on the network that has those taps."""

import math
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.discrete.stepping import Stepper, Trial
from opfrelax.discrete.tap_bound import Effort
from opfrelax.discrete.taps import with_taps
from opfrelax.discrete.variables import Variables
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import marginal_costs
from opfrelax.solving import local_search
from opfrelax.solving.methods import Request, relaxation_for
from opfrelax.solving.optimise import optimise, relax
from opfrelax.solving.search import Search


class BestSetting:
    """`search` is at the taps of `setting`. Without a point, that has the least violation."""

    def __init__(self, given: Search, request: Request, variables: Variables) -> None:
        self._given, self._request, self._variables = given, request, variables
        self.setting, self.search = variables.as_found, given
        self._stepper = Stepper(variables, given, self.solve_quickly)
        self._solved_in_full: set[bytes] = set()

    @property
    def value(self) -> float:
        return self.search.best.value if self.search.best else math.inf

    @property
    def violation(self) -> float:
        """The least worst excess found, while there is no point."""
        return _violation(self.search)

    @property
    def floor(self) -> float:
        """A bound that holds whatever the network."""
        return 0.0 if self._given.opf.objective == "curtailment" else -math.inf

    def closes(self, bound: float) -> bool:
        if bound == math.inf or self.search.best is None:
            return bound == math.inf
        gap = self.search.gap_of(self.value, bound)
        return gap is not None and gap <= self.search.tolerance

    def refutes(self, bound: float) -> bool:
        """Whether the best point lies below `bound` by more than the gap's tolerance."""
        search = self.search
        gap = search.gap_of(self.value, min(bound, 1e300)) if search.best else None
        return (gap or 0) < -search.tolerance

    def record(self, bound: float) -> None:
        """Put a bound over all settings into the history, once it has risen noticeably."""
        last = self._given.history[-1][3] if self._given.history else math.nan
        if math.isfinite(bound) and not bound - last < 0.05 * (self.value - bound):
            shown = replace(self.search, bound=bound)
            shown.record(self.value if self.search.best else math.nan)

    def step_from(self, setting: Array) -> None:
        """Solve locally. Compiling a network is dear, so only feasible trials are confirmed."""
        trial = None
        for trial in self._stepper.improvements(setting):
            if not trial.merit[0]:
                self._confirm(trial)
            if self.closes(self.floor):
                return
        if trial is not None and self.search.best is None:
            self._confirm(trial)
            if self._variables.has_continuous and self._given.clock.left > 0:
                self.solve_at(trial.setting, Effort.LOCAL_SOLVE)

    def break_ties(self) -> None:
        """Where nothing is curtailed, step for the least loss with the plants' output held."""
        given, best = self._given, self.search.best
        if best is None or not self.closes(self.floor):
            return
        ports, now = given.opf.ports, best.flow.setpoints
        p_min, p_max = (
            np.where(np.isfinite(given.opf.available), now.device.real, edge)
            for edge in (ports.ranges.p_min, ports.ranges.p_max)
        )
        ports = replace(ports, ranges=replace(ports.ranges, p_min=p_min, p_max=p_max), as_found=now)
        held = Search(
            replace(given.opf, objective="loss", ports=ports), 0.5, "gradient", given.clock
        )
        stepper = Stepper(replace(self._variables, opf=held.opf), held, self.solve_quickly)
        for trial in list(stepper.improvements(self.setting))[-1:]:
            search = self._search_of(replace(self._opf_at(trial.setting)))  # a new one
            search.offer(trial.flow.setpoints, trial.flow.state)
            if search.best and (search.gap_of(search.best.value, 0.0) or 0) <= search.tolerance:
                self.setting, self.search = trial.setting, search

    def _confirm(self, trial: Trial) -> None:
        if trial.merit[1] >= self.value:
            return
        opf = self._opf_at(trial.setting)
        found = Search(opf, self._given.tolerance, "gradient", self._given.clock)
        if point := found.offer(trial.flow.setpoints, trial.flow.state):
            found.least_violating = point.flow
            if found.best and trial.multipliers is not None:
                found.best.opf = self._variables.pinned(opf, trial.setting)
                found.best.multipliers = trial.multipliers
            self._keep(trial.setting, opf, found)

    def solve_at(self, setting: Array, effort: Effort) -> float:
        """As in `tap_bound.Incumbent`."""
        near = self.search.best_flow
        if effort is Effort.POWER_FLOW:
            setpoints = near.setpoints if near else self._given.opf.ports.as_found
            trial = self._stepper.trial(setting, setpoints, None)
            if trial and not trial.merit[0]:
                self._confirm(trial)
            return -math.inf
        whole = self._opf_at(setting)
        opf = self._variables.pinned(whole, setting)
        if near is not None:
            opf = replace(opf, ports=replace(opf.ports, as_found=near.setpoints))
        found = Search(opf, self._given.tolerance, "gradient", self._given.clock)
        if effort is Effort.LOCAL_SOLVE:
            self.solve_quickly(found)
        else:
            self._solved_in_full.add(setting.tobytes())
            optimise(found, self._request.method, self._request.settings)
        self._keep(setting, whole, found)
        return math.inf if found.infeasible and found.best is None else found.bound

    def solve_in_full(self) -> None:
        """Where no local solve has found a point, the method's other tools may."""
        fresh = self.setting.tobytes() not in self._solved_in_full
        if fresh and self.search.best is None and self._given.clock.left > 0:
            self.solve_at(self.setting, Effort.WHOLE_METHOD)

    def solve_quickly(self, search: Search) -> None:
        """A point and a bound, by the cheapest means that the network allows."""
        if search.radial or search.tree_lifting:
            local_search.gradient(search)
        else:
            relax(search, relaxation_for(search.opf.ports), self._request.settings)

    def add_prices(self) -> None:
        """With nothing continuous to set, no limit has a price."""
        best = self.search.best
        if best is not None and best.multipliers is None and not self._variables.has_continuous:
            best.multipliers = marginal_costs(best.opf, best.flow)

    def _opf_at(self, setting: Array) -> Opf:
        count = len(self._variables.taps)
        same = self.search is not self._given and (setting == self.setting)[:count].all()
        if same or not count:
            return self.search.opf
        with self._given.clock.stage("build"):
            net = with_taps(self._given.opf.circuit.net, self._variables.positions(setting))
            return self._request.problem(net)

    def _keep(self, setting: Array, whole: Opf, found: Search) -> None:
        """`whole` is the OPF at those taps, with the switched devices free."""
        if found.best is None and (self.search.best or not _violation(found) < self.violation):
            return
        if found.best is not None and found.best.value > self.value + 1e-9 * abs(self.value):
            return
        search = self._search_of(whole)
        search.method = "gradient"
        if found.best is None:
            search.least_violating = found.least_violating
        else:
            search.keep(found.best)
        if search.best is found.best:
            self.setting, self.search = setting, search

    def search_here(self) -> Search:
        """`search`, on the taps of `setting` even if no power flow has been found there."""
        self.search = self._search_of(self._opf_at(self.setting))
        return self.search

    def _search_of(self, opf: Opf) -> Search:
        if opf is self.search.opf:
            return self.search
        given = self._given
        search = Search(opf, given.tolerance, "gradient", given.clock, is_whole=given.is_whole)
        search.notes, search.history = given.notes, given.history
        return search


def _violation(search: Search) -> float:
    flow = search.least_violating
    return float(search.opf.excess(flow).max(initial=0)) if flow else math.inf
