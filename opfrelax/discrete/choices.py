"""Solves an OPF with taps and switched devices, and says what its bound covers."""

import math
from collections.abc import Iterable
from dataclasses import replace
from importlib.util import find_spec
from time import perf_counter
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.discrete.best_setting import BestSetting
from opfrelax.discrete.linear_relaxation import LinearRelaxation
from opfrelax.discrete.tap_bound import Effort, TapBound
from opfrelax.discrete.taps import Tap, find_taps
from opfrelax.discrete.variables import Variables
from opfrelax.errors import InputError
from opfrelax.network.devices import Capacitor, FlexibleLoad
from opfrelax.result import CHANGE_COLUMNS, Result
from opfrelax.solving.boxes import Box, Switched
from opfrelax.solving.branching import SWITCHED_SECONDS, branch
from opfrelax.solving.clock import DEFAULT_BUDGET
from opfrelax.solving.methods import Request, relaxation_for
from opfrelax.solving.optimise import optimise
from opfrelax.solving.report import report
from opfrelax.solving.search import Search

if TYPE_CHECKING:
    from opfrelax.discrete.mixed_integer import MixedAnswer

NEEDS_SCIP = "A mixed-integer SOCP over all the steps needs SCIP: install opfrelax[discrete]."
FROM_SCIP = "The bound is SCIP's on the mixed-integer SOCP, and holds to SCIP's own tolerances."
MOST_ENUMERATED = 2000  # tap settings × buses: up to this, a bound needs no relaxation in the taps
_KINDS = {"capacitors": Capacitor, "loads": FlexibleLoad}


class DiscreteSolve:
    """`result` may be asked for at any time, as after Ctrl-C."""

    def __init__(self, given: Search, request: Request, wanted: Iterable[str]) -> None:
        self._given, self._request = given, request
        switched, taps = _chosen(given, set(wanted))
        self._variables = Variables(given.opf, taps, switched)
        self.best = BestSetting(given, request, self._variables)
        self._bound = -math.inf  # over every setting
        self._bound_method = "gradient"

    @property
    def variables(self) -> Variables:
        return self._variables

    @property
    def bound(self) -> float:
        """Over every setting: inf if none is feasible, and -inf if nothing is known."""
        search = self.best.search
        if self._bound > -math.inf or self._variables.taps:
            return self._bound
        return math.inf if search.infeasible and search.best is None else search.bound

    def use_bound(self, bound: float, method: str | None) -> None:
        """One that covers more than these settings."""
        self._bound, self._bound_method = bound, method or self._bound_method

    def find_point(self) -> None:
        """By local means alone."""
        self.best.step_from(self._variables.as_found)

    def run(self) -> None:
        variables, best = self._variables, self.best
        if not variables.steps:
            optimise(self._given, self._request.method, self._request.settings)
            return
        if variables.taps or self._given.radial:
            best.step_from(variables.as_found)
        if best.closes(best.floor):
            self._bound = best.floor
            best.break_ties()
            return
        answer = self._mixed_integer()
        if answer and answer.setting is not None:
            best.solve_at(answer.setting, Effort.LOCAL_SOLVE)
        if not variables.taps:
            self._at_these_taps()
        if answer and not best.search.finished:
            self._use_scip(answer)
        if variables.taps and not best.closes(self._bound):
            self._over_all_taps()
            if self._bound == -math.inf:
                self._at_these_taps()
            elif self._bound < math.inf:
                best.solve_in_full()
        best.add_prices()

    def _mixed_integer(self) -> "MixedAnswer | None":
        search, variables = self._given, self._variables
        fits = search.opf.circuit.net.kind == "single-phase" and not search.opf.modified
        if not fits or (variables.taps and not search.radial) or search.clock.left <= 0:
            return None
        if find_spec("pyscipopt") is None:
            search.notes.append(NEEDS_SCIP)
            return None
        from opfrelax.discrete.mixed_integer import solve_mixed_integer

        return solve_mixed_integer(search, self._request, variables.switched, variables.taps)

    def _use_scip(self, answer: "MixedAnswer") -> None:
        """Unless it has no bound, or a confirmed point refutes it."""
        search = self.best.search
        if answer.bound > search.bound and not self.best.refutes(answer.bound):
            self.use_bound(answer.bound, "socp")
            search.notes.append(FROM_SCIP)

    def _at_these_taps(self) -> None:
        search, variables = self.best.search_here(), self._variables
        settings = self._request.settings
        if not search.goes_on:
            return
        if not variables.switched:
            optimise(search, self._request.method, settings)
            return
        search.why_infeasible = "No choice of steps for the switched devices does."
        search.method = "gradient" if search.tree_lifting else relaxation_for(search.opf.ports)
        levels = self.best.setting[len(variables.taps) :]
        likely = Box.whole(search.opf.ports, variables.switched).at(levels) if search.best else None
        seconds = settings.time_limit
        if variables.taps:  # a bound at these taps alone is not worth a box that overruns
            seconds = min(seconds or SWITCHED_SECONDS, search.clock.left / 4)
        branch(search, variables.switched, self.best.solve_quickly, seconds, likely)

    def _over_all_taps(self) -> None:
        variables, clock, started = self._variables, self._given.clock, perf_counter()
        with clock.stage("build"):
            tree = TapBound(variables, LinearRelaxation.of(variables), self.best)
        settings = math.prod(len(tap.positions) for tap in variables.taps)
        buses = len(self._given.opf.circuit.net.buses)
        if not tree.is_relaxed and (settings > 100 or settings * buses > MOST_ENUMERATED):
            return
        seconds = self._request.settings.time_limit or self._request.budget or DEFAULT_BUDGET
        while not (tree.finished or self.best.closes(self._bound)):
            if clock.left <= 0 or perf_counter() - started >= seconds:
                break
            with clock.stage("solve", "bounding over every tap position"):
                tree.advance()
            self._raise_bound(tree.bound)
            self.best.record(self._bound)
        self._raise_bound(tree.bound)

    def _raise_bound(self, bound: float) -> None:
        """To one of our own, which takes the place of any lower one from SCIP."""
        if bound > self._bound:
            self.use_bound(bound, "gradient")
            self._given.notes[:] = [note for note in self._given.notes if note != FROM_SCIP]

    def result(self, found: Search | None = None) -> Result:
        """`found` is on the user's own network, if this one has other switches."""
        search, taps, covers = self.best.search, self._variables.taps, self._bound > -math.inf
        if covers:
            search.infeasible = self._bound == math.inf and search.best is None
            search.bound = self._bound if math.isfinite(self._bound) else -math.inf
            search.bound_method, search.solution = self._bound_method, None
            if found is None:
                search.why_infeasible = "No choice of the taps and steps does."
        result = report(search, found or self._given)
        if not taps:
            return result
        positions = self._variables.positions(self.best.setting) if search.best_flow else {}
        table = pd.DataFrame(list(positions.items()), columns=["transformer", "tap"])
        changes = with_changes(result.changes, _moved(taps, positions))
        result = replace(result, taps=table, bound_covers_taps=covers, changes=changes)
        return result if covers else _at_chosen_taps(result)


def with_changes(changes: pd.DataFrame, first: list[tuple[object, ...]]) -> pd.DataFrame:
    return pd.DataFrame([*first, *changes.itertuples(index=False)], columns=CHANGE_COLUMNS)


def _moved(taps: Iterable[Tap], positions: dict[str, float]) -> list[tuple[object, ...]]:
    return [
        (tap.name, "", "tap", tap.now, positions[tap.name])
        for tap in taps
        if positions and not math.isclose(tap.now, positions[tap.name])
    ]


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
            "discrete takes capacitors, loads, taps, switches, or the name of a capacitor, "
            f"flexible load, line, switch or branch with a tap_range; not {min(unknown, key=str)!r}"
        )
    kinds, r = tuple(kind for word, kind in _KINDS.items() if word in wanted), ports.ranges
    moving = set(ports.owner[ports.devices][(r.p_max > r.p_min) | (r.q_max > r.q_min)].tolist())
    switched = [
        Switched(k, _shares(d))
        for k, d in able
        if k in moving and (isinstance(d, kinds) or d.name in wanted)
    ]
    taps = [tap for tap in taps if "taps" in wanted or tap.name in wanted]
    if wanted and not switched and not taps:
        search.notes.append("The network has none of the discrete controls that were asked for.")
    return switched, taps


def _shares(device: Capacitor | FlexibleLoad) -> Array:
    if isinstance(device, FlexibleLoad):
        return np.array([0.0, 1.0])
    return np.array(device.step_settings or np.linspace(0, 1, device.steps + 1), dtype=float)
