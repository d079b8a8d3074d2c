"""Runs each method alone on one network, and measures every bound against the best point."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from time import perf_counter
from typing import Any, TypeAlias

from opfrelax.errors import InputError
from opfrelax.modelling.per_unit import PerUnit, per_unit
from opfrelax.modelling.recover import Recovered
from opfrelax.network.model import Network
from opfrelax.relaxations.loops import loop_residual
from opfrelax.relaxations.registry import FORMULATIONS
from opfrelax.search import tree
from opfrelax.search.bound import Bound
from opfrelax.search.node import Node
from opfrelax.search.state import Search
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import Method, RelaxationAlone
from opfrelax.tools import relaxation

OwnRelaxation: TypeAlias = Callable[[PerUnit], tuple[float, Recovered]]

COLUMNS: dict[str, Any] = {
    "network": str,
    "method": str,
    "relaxation_bound": float,
    "objective": float,
    "gap": float,
    "exact": object,
    "rank_ratio": float,
    "loop_residual": float,
    "seconds": float,
    "message": str,
}


@dataclass
class _Run:
    row: dict[str, Any]
    search: Search | None = None
    notes: list[str] = field(default_factory=list)

    @property
    def problem(self) -> tuple[bool, bool]:
        """Bounds on OPF-m, or on the DC network, are measured against points of that problem."""
        formulation = FORMULATIONS.get(self.row["method"]) if self.search else None
        return (formulation.modified, formulation.direct_current) if formulation else (False, False)


def rows_of(
    net: Network, methods: Sequence[str | OwnRelaxation], request: Request
) -> tuple[list[dict[str, Any]], list[str]]:
    """A row for each method, and the notes."""
    runs = [
        _named(net, replace(request, method=m)) if isinstance(m, str) else _own(net, m, request)
        for m in methods
    ]
    searches = [(run.problem, run.search) for run in runs if run.search and run.search.best]
    bounded = [run for run in runs if "relaxation_bound" in run.row]
    if (False, False) in {run.problem for run in bounded} - dict(searches).keys():
        Method().run(fallback := request.search(net))  # no method has found a point
        searches.append(((False, False), fallback))
    for run in runs:
        points = [s.best for problem, s in searches if problem == run.problem and s.best]
        if points and "seconds" in run.row:
            best = min(points, key=lambda point: point.value)
            gap = best.problem.gap_of(best.value, run.row.get("relaxation_bound", math.nan))
            run.row |= {"objective": best.value, "gap": gap}
    rows = [{"exact": None, "message": ""} | run.row for run in runs]
    return rows, [note for run in runs for note in run.notes]


def _named(net: Network, request: Request) -> _Run:
    row: dict[str, Any] = {"method": request.method}
    try:
        search = request.search(net)
        if request.method in FORMULATIONS:
            row |= _relaxed(search, request.method)
        else:
            Method(request.method).run(search)
            row |= {
                "seconds": search.clock.elapsed,
                "message": "It is no relaxation: it gives a point.",
            }
    except InputError as error:
        return _Run(row | {"message": f"{str(error)[0].upper()}{str(error)[1:]}."})
    own = search.relaxation_bound or Bound()
    assumed = sorted(f"{request.method}: {each.text}" for each in own.assumptions)
    run = _Run(row, search, [*search.notes, *assumed])
    if any(run.problem):
        names = zip(("OPF-m", "the DC network"), run.problem, strict=True)
        about = " of ".join(name for name, applies in names if applies)
        run.notes.append(f"The bound and the objective of {request.method} are those of {about}.")
    return run


def _relaxed(search: Search, method: str) -> dict[str, Any]:
    """The seconds are for building, solving and bounding, and not for finding a point."""
    import opfrelax.tools.conic  # noqa: F401  # so that the first row does not pay for CVXPY

    tool, row = relaxation.named(method), dict[str, Any]()

    def timed(node: Node) -> Bound | None:
        started, bound = perf_counter(), tool.tighten(node)
        row["seconds"] = perf_counter() - started
        return bound

    tree.run(search, RelaxationAlone(method, relaxed=replace(tool, tighten=timed)))
    solution, bound = search.solution, (search.relaxation_bound or Bound()).value
    if bound == math.inf:
        return row | {"message": "It proves that there is no feasible point."}
    if solution is not None and solution.x is not None:
        row |= {"exact": solution.exact, "rank_ratio": solution.rank_ratio}
        row["loop_residual"] = 0.0 if search.problem.radial else loop_residual(solution)
    status = solution.status if solution else "an error"
    if not math.isfinite(bound):
        return row | {"message": f"It gives no bound: the solver ended with {status}."}
    if not status.lower().endswith(("solved", "optimal")):
        row["message"] = f"The solver ended with {status}, so the bound may be short of its best."
    return row | {"relaxation_bound": bound}


def _own(net: Network, function: OwnRelaxation, request: Request) -> _Run:
    row: dict[str, Any] = {"method": getattr(function, "__name__", type(function).__name__)}
    opf = request.opf(net)
    if opf.objective != "loss" or request.loads != "constant-power":
        why = 'A program on per_unit is compared with objective="loss" and loads="constant-power".'
        return _Run(row | {"message": why})
    try:
        view = per_unit(net, vmin=request.vmin, vmax=request.vmax)
    except InputError as error:
        return _Run(row | {"message": f"{error}."})
    started, answer = perf_counter(), function(view)
    row["seconds"] = perf_counter() - started
    if not (isinstance(answer, tuple) and len(answer) == 2 and isinstance(answer[1], Recovered)):
        raise InputError(f"{row['method']} must return its loss in kW, and what recover gives")
    value, point = answer
    row |= {"exact": point.exact, "rank_ratio": point.rank_ratios.max()}
    note = f"The bound of {row['method']} is its solver's value, which nothing has proved."
    return _Run(row | {"relaxation_bound": float(value)}, None, [*view.notes, note])
