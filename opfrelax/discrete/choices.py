"""Solves an OPF with discrete controls, and says what its bound covers."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from itertools import product
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.discrete.taps import Tap, find_taps, merit, search_taps, with_taps
from opfrelax.errors import InputError
from opfrelax.network.devices import Capacitor, FlexibleLoad
from opfrelax.result import Result
from opfrelax.solving import local_search
from opfrelax.solving.boxes import Box, Switched
from opfrelax.solving.branching import branch
from opfrelax.solving.methods import Request, relaxation_for
from opfrelax.solving.optimise import optimise, relax
from opfrelax.solving.report import report
from opfrelax.solving.search import Search

if TYPE_CHECKING:
    from opfrelax.discrete.mixed_integer import MixedAnswer

NEEDS_SCIP = "A mixed-integer SOCP over all the steps needs SCIP: install opfrelax[discrete]."
FROM_SCIP = "The bound is SCIP's on the mixed-integer SOCP, and holds to SCIP's own tolerances."
MOST_ENUMERATED = 2000  # tap settings × buses: up to this, every setting is solved
_KINDS = {"capacitors": Capacitor, "loads": FlexibleLoad}

Positions: TypeAlias = Mapping[str, float]


def solve_discrete(search: Search, request: Request, wanted: Iterable[str]) -> Result:
    job = _Job(search, request, *_chosen(search, set(wanted)))
    answer = job.mixed_integer()
    if not job.taps:
        job.finish(search, answer)
        if answer and not search.finished and answer.bound > search.bound:
            _use_bound(search, answer.bound)
        return report(search)
    settings = math.prod(len(tap.positions) for tap in job.taps)
    if (
        answer is None
        and settings <= 100
        and settings * len(search.opf.circuit.net.buses) <= MOST_ENUMERATED
    ):
        positions, final = job.enumerated()
        covers = True
    else:
        positions = job.best_taps(answer)
        final = job.finish(job.at(positions), answer)
        covers = answer is not None and _use_bound(final, answer.bound)
    final.notes[:0] = [note for note in search.notes if note not in final.notes]
    table = pd.DataFrame(list(positions.items()), columns=["transformer", "tap"])
    result = replace(report(final, search), taps=table, bound_covers_taps=covers)
    return result if covers else _at_chosen_taps(result)


def _at_chosen_taps(result: Result) -> Result:
    """What is proved at one setting is no verdict on the others."""
    message = f"At the best taps found: {result.message} Any bound holds at these taps only."
    if result.status == "optimal":
        return replace(result, status="feasible", message=f"{message} Other taps may do better.")
    return replace(
        result, status="failed" if result.status == "infeasible" else result.status, message=message
    )


def _chosen(search: Search, wanted: set[str]) -> tuple[list[Switched], list[Tap]]:
    net, ports = search.opf.circuit.net, search.opf.ports
    able = [(k, d) for k, d in enumerate(net.devices) if isinstance(d, Capacitor | FlexibleLoad)]
    taps = find_taps(net)
    if unknown := wanted - {*_KINDS, "taps", *(d.name for _, d in able), *(t.name for t in taps)}:
        raise InputError(
            "discrete takes capacitors, loads, taps, or the name of a capacitor, flexible load or "
            f"branch with a tap_range; not {sorted(unknown, key=str)[0]!r}"
        )
    kinds, r = tuple(kind for word, kind in _KINDS.items() if word in wanted), ports.ranges
    moving = set(ports.owner[ports.devices][(r.p_max > r.p_min) | (r.q_max > r.q_min)].tolist())
    switched = [
        Switched(k, _shares(d))
        for k, d in able
        if k in moving and (isinstance(d, kinds) or d.name in wanted)
    ]
    taps = [tap for tap in taps if "taps" in wanted or tap.name in wanted]
    if not switched and not taps:
        search.notes.append("The network has none of the discrete controls that were asked for.")
    return switched, taps


def _shares(device: Capacitor | FlexibleLoad) -> Array:
    if isinstance(device, FlexibleLoad):
        return np.array([0.0, 1.0])
    return np.array(device.step_settings or np.linspace(0, 1, device.steps + 1), dtype=float)


def _use_bound(search: Search, bound: float) -> bool:
    """Put SCIP's bound in place of ours, unless it has none or a confirmed point refutes it."""
    gap = search.gap_of(search.best.value, min(bound, 1e300)) if search.best else None
    if not bound > -math.inf or (gap or 0) < -search.tolerance:
        return False
    search.infeasible = bound == math.inf
    search.bound, search.bound_method = (-math.inf if search.infeasible else bound), "socp"
    search.notes.append(FROM_SCIP)
    return True


@dataclass(frozen=True)
class _Job:
    first: Search
    request: Request
    switched: Sequence[Switched]
    taps: Sequence[Tap]

    def mixed_integer(self) -> "MixedAnswer | None":
        search, opf = self.first, self.first.opf
        fits = opf.circuit.net.kind == "single-phase" and not opf.modified
        if not fits or not (search.radial if self.taps else self.switched):
            return None
        if find_spec("pyscipopt") is None:
            search.notes.append(NEEDS_SCIP)
            return None
        from opfrelax.discrete.mixed_integer import solve_mixed_integer

        return solve_mixed_integer(search, self.request, self.switched, self.taps)

    def at(self, positions: Positions) -> Search:
        return self.request.search(
            with_taps(self.first.opf.circuit.net, positions), self.first.clock
        )

    def quick(self, search: Search) -> Search:
        """A point and a bound, by the cheapest means that the network allows."""
        if search.radial or search.tree_lifting:
            local_search.gradient(search)
        else:
            relax(search, relaxation_for(search.opf.ports), self.request.settings)
        return search

    def finish(self, search: Search, answer: "MixedAnswer | None") -> Search:
        """Solve in full at fixed taps."""
        if not self.switched:
            optimise(search, self.request.method, self.request.settings)
            return search
        search.why_infeasible = "No choice of steps for the switched devices does."
        search.method = "gradient" if search.tree_lifting else relaxation_for(search.opf.ports)
        box = Box.whole(search.opf.ports, self.switched)
        likely = box.at(np.array(answer.levels)) if answer and answer.levels else None
        branch(search, self.switched, self.quick, self.request.settings.time_limit, likely)
        return search

    def enumerated(self) -> tuple[Positions, Search]:
        """Every setting of the taps. The least of their bounds covers them all."""
        names, bound = [tap.name for tap in self.taps], math.inf
        best: tuple[Positions, Search] | None = None
        for setting in product(*(tap.positions.tolist() for tap in self.taps)):
            positions = dict(zip(names, setting, strict=True))
            search = self.finish(self.at(positions), None)
            bound = min(bound, math.inf if search.infeasible and not search.best else search.bound)
            if best is None or merit(search) < merit(best[1]):
                best = positions, search
        assert best is not None
        best[1].infeasible = bound == math.inf
        best[1].bound = -math.inf if bound == math.inf else bound
        return best

    def best_taps(self, answer: "MixedAnswer | None") -> Positions:
        start = answer.taps if answer else None
        if answer and start and (best := self.finish(self.at(start), answer).best):
            gap = self.first.gap_of(best.value, answer.bound)
            if gap is not None and gap <= self.request.gap:
                return start
        start = search_taps(self.taps, start, self._relaxed_trial, self.request)
        if self.switched:
            start = search_taps(self.taps, start, self._rounded_trial, self.request)
        return start

    def _relaxed_trial(self, positions: Positions) -> Search:
        trial = self.at(positions)
        trial.wants_bound = False
        return self.quick(trial)

    def _rounded_trial(self, positions: Positions) -> Search:
        trial = self._relaxed_trial(positions)
        if trial.best_flow is None:
            return trial
        box = Box.whole(trial.opf.ports, self.switched)
        ranges = box.at(box.level_of(trial.best_flow.setpoints.device)).ranges
        opf = replace(trial.opf, ports=replace(box.ports, ranges=ranges))
        return self.quick(
            Search(opf, trial.tolerance, trial.method, trial.clock, wants_bound=False)
        )
