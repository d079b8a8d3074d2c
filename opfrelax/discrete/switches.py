"""Chooses the open switches of a network that must stay radial and wholly fed.

Branch exchange finds the point: close a tie, and open another switch of the loop that it makes.
The bound comes from solving every configuration if there are few, or from a mixed-integer SOCP.
"""

import math
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from itertools import islice

import numpy as np
import pandas as pd

from opfrelax._words import listed
from opfrelax.circuit.topology import find_loop
from opfrelax.discrete.choices import FROM_SCIP, NEEDS_SCIP, DiscreteSolve, with_changes
from opfrelax.discrete.radiality import Configuration, SwitchGraph, can_switch, in_parallel
from opfrelax.errors import InputError
from opfrelax.network.ties import is_closed, with_switches
from opfrelax.powerflow.loading import end_power
from opfrelax.result import SWITCH_COLUMNS, Result
from opfrelax.solving.methods import Request
from opfrelax.solving.search import Search

MOST_STATES = 200_000  # states × switches, to look through for the radial ones
MOST_ENUMERATED = 4000  # configurations × buses: up to this, every one is solved
_PATIENCE = 3  # switches along a loop that bring no gain


def discrete_solve(
    given: Search, request: Request, wanted: set[str]
) -> "DiscreteSolve | SwitchSolve":
    net = given.opf.circuit.net
    able = {branch.name: branch for branch in net.branches if can_switch(branch)}
    named = (wanted & able.keys()) - {"capacitors", "loads", "taps", *(d.name for d in net.devices)}
    if not named and "switches" not in wanted:
        return DiscreteSolve(given, request, wanted)
    names = set(named)
    if "switches" in wanted:
        names |= able.keys() - (held := [n for n in in_parallel(net) if n not in named])
        if held:
            given.notes.append(f"Lines in parallel stay closed unless named: {listed(held)}.")
    elif all(is_closed(able[name]) for name in named):
        names |= {name for name, branch in able.items() if not is_closed(branch)}
    return SwitchSolve(given, request, names, wanted - named - {"switches"})


class SwitchSolve:
    """`others` are the discrete controls that are chosen anew in each configuration."""

    def __init__(self, given: Search, request: Request, names: set[str], others: set[str]) -> None:
        self._given, self._request, self._others = given, request, others
        self._graph = graph = SwitchGraph.of(given.opf.circuit.net, names)
        self._closed = graph.start(self._flow_kva())
        self._required, self._tried = graph.fed(self._closed), {self._closed}
        self._bound = -math.inf  # over every configuration
        self._bound_method: str | None = None
        self._best = self._job(self._closed)
        circuit = self._best.best.search.opf.circuit
        self._live = int(circuit.nodes.phase.sum())
        if loop := find_loop(circuit):
            raise InputError(
                f"the switches cannot make the network radial: {loop!r} closes a loop, or joins "
                "two sources, that none of them opens"
            )
        if not graph.in_loops:
            given.notes.append("No tie makes a loop, so the switches have no choice.")

    def _flow_kva(self) -> dict[str, float]:
        given = self._given
        if given.radial or (flow := given.flow_at(given.opf.ports.as_found)) is None:
            return {}
        names = (part.name for part in flow.circuit.elements[: flow.circuit.branch_count])
        return dict(zip(names, abs(end_power(flow, 0)).tolist(), strict=False))

    def _job(self, closed: Configuration) -> DiscreteSolve:
        given, states = self._given, {name: name in closed for name in self._graph.switches}
        with given.clock.stage("build"):
            opf = self._request.problem(with_switches(given.opf.circuit.net, states))
        search = Search(opf, given.tolerance, given.method, given.clock)
        return DiscreteSolve(search, self._request, self._others)

    def run(self) -> None:
        self._best.find_point()
        self._record()
        while self._given.clock.left > 0 and self._exchange():
            pass
        circuit = self._given.opf.circuit
        most = max(MOST_ENUMERATED // len(circuit.net.buses), 1)
        states = max(MOST_STATES // max(len(self._graph.switches), 1), 1)
        every = list(islice(self._graph.every(self._closed, states) or (), most + 1))
        if circuit.net.kind == "single-phase" and self._graph.in_loops:
            self._by_mixed_integer()
        if 0 < len(every) <= most and not self._best.best.closes(self._bound):
            self._enumerate(every)
        elif self._given.clock.left > 0 and self._wants_a_better_point:
            self._best.run()
        self._best.best.add_prices()

    @property
    def _wants_a_better_point(self) -> bool:
        """Without a bound over the switches, one for this configuration would not be shown."""
        best = self._best.best
        return not best.closes(self._bound) and (
            best.search.best is None or self._bound > -math.inf
        )

    def _record(self) -> None:
        given, best = self._given, self._best.best.search.best
        if best is not None:
            replace(given, best=best, method="gradient").record(best.value)

    def _try(self, closed: Configuration, in_full: bool = False) -> DiscreteSolve | None:
        """Solve a configuration, and keep it if it is the best. None if it is not sound."""
        self._tried.add(closed)
        try:
            job = self._job(closed)
        except InputError:  # such as a part that is left without a path to ground
            return None
        circuit = job.best.search.opf.circuit
        if circuit.nodes.phase.sum() < self._live or find_loop(circuit):
            return None
        job.find_point()
        if in_full:
            job.run()
        if _beats(job, self._best) or (in_full and closed == self._closed):
            self._best, self._closed = job, closed
            self._record()
        return job

    def _exchange(self) -> bool:
        """One pass over the ties. Each loop is walked from both ends while that pays."""
        before = self._closed
        for tie in (name for name in self._graph.in_loops if name not in before):
            base = self._closed
            loop = [] if tie in base else self._graph.loop(base, tie)
            self._given.clock.say(f"closing {tie} in place of another switch")
            for side in (loop, loop[::-1]):
                self._walk(base - {name} | {tie} for name in side)
        return self._closed != before

    def _walk(self, configurations: Iterable[Configuration]) -> None:
        misses, last = 0, self._best
        for closed in configurations:
            if misses >= _PATIENCE or self._given.clock.left <= 0:
                return
            is_new = closed not in self._tried and self._graph.is_sound(closed, self._required)
            if is_new and (job := self._try(closed)):
                misses, last = (misses + 1 if _beats(last, job) else 0), job

    def _enumerate(self, every: list[Configuration]) -> None:
        bound = math.inf
        for closed in sorted(every, key=lambda closed: closed != self._closed):
            if self._given.clock.left <= 0:
                return
            self._given.clock.say("solving every configuration of the switches")
            if job := self._try(closed, in_full=True):
                bound = min(bound, job.bound)
        if bound > self._bound:
            self._bound, self._bound_method = bound, None

    def _by_mixed_integer(self) -> None:
        search, variables, graph = self._best.best.search, self._best.variables, self._graph
        if variables.taps or search.opf.modified or self._given.clock.left <= 0:
            return
        if find_spec("pyscipopt") is None:
            self._given.notes.append(NEEDS_SCIP)
            return
        from opfrelax.discrete.switch_program import solve_switch_program

        bound, on = solve_switch_program(search, self._request, graph.in_loops, variables.switched)
        if (
            on is not None
            and (closed := self._closed.difference(graph.in_loops) | on) not in self._tried
        ):
            self._try(closed)
        if not self._best.best.refutes(bound):
            self._bound, self._bound_method = bound, "socp"

    def result(self) -> Result:
        covers, graph = self._bound > -math.inf, self._graph
        if covers:
            self._best.use_bound(self._bound, self._bound_method)
        search = self._best.best.search
        search.history, search.why_infeasible = self._given.history, "No radial configuration does."
        scip = [FROM_SCIP] * (covers and self._bound_method == "socp")
        search.notes[:] = dict.fromkeys([*self._given.notes, *search.notes, *scip])
        result = self._best.result(self._given)
        states = [(name, name in self._closed) for name in graph.switches]
        moved: list[tuple[object, ...]] = [
            (name, "", "closed", float(not closed), float(closed))
            for name, closed in states
            if closed != (name in graph.as_found)
        ]
        table = pd.DataFrame(states, columns=SWITCH_COLUMNS)
        result = replace(result, switches=table, changes=with_changes(result.changes, moved))
        return result if covers else _without_a_bound(result)


def _without_a_bound(result: Result) -> Result:
    """What is proved of one configuration says nothing of the others."""
    verdict = "A power flow confirms the set-points" if result.feasible else "No point was found"
    return replace(
        result,
        status="feasible" if result.feasible else "failed",
        lower_bound=None,
        gap=None,
        bound_covers_taps=None if result.bound_covers_taps is None else False,
        history=result.history.assign(lower_bound=np.nan),
        message=f"{verdict}. The switches are the best that branch exchange found; no bound covers "
        "the other configurations, which may do better.",
    )


def _beats(job: DiscreteSolve, other: DiscreteSolve) -> bool:
    """The worst violation first, and then the objective."""
    ours, theirs = job.best, other.best
    if ours.search.best is None and theirs.search.best is None:
        return ours.violation < theirs.violation * (1 - 1e-6)
    return ours.value + 1e-9 * abs(min(ours.value, 1e300)) < theirs.value
