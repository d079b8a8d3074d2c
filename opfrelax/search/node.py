"""A node of the search, and the three kinds of tool that work on one.

A tool is a function of a node. It never asks which job called, and it does one step: the loops, the
order and the verdict are the search's. One that cannot run raises `Obstacle`.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

from opfrelax._arrays import Array
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.problem.prices import Prices
from opfrelax.search.bound import Assumption, Bound
from opfrelax.search.incumbent import Incumbent, Point, confirm
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search

if TYPE_CHECKING:
    from opfrelax.relaxations.solution import Solution

Portfolio: TypeAlias = Callable[["Node"], Iterator["Tool"]]
"""Yields the tools for a node. Each is run before the next is asked for."""

_Hint = TypeVar("_Hint")


class Obstacle(Exception):  # it is no error
    """Says why a tool cannot run, in words that follow its name."""


@dataclass(frozen=True, kw_only=True)
class Tool:
    name: str  # for messages
    method: str = ""  # for `Result.method`; by default that of the tool before
    is_instant: bool = False  # it only uses what is known, so it runs even when time is up


@dataclass(frozen=True, eq=False)
class Heuristic(Tool):
    """Looks for points, and offers them to the node."""

    propose: Callable[["Node"], object]


@dataclass(frozen=True, eq=False)
class Tightener(Tool):
    """Bounds the node, narrows its ranges, or both. It returns None if it had nothing to do."""

    tighten: Callable[["Node"], Bound | None]


@dataclass(frozen=True, eq=False)
class Brancher(Tool):
    """Splits a node into children, which `tools` then work on.

    The tree below is given up once `patience` splits have not narrowed its gap, or after
    `most_splits`. Children that do not cover the node are searched for their points alone.
    """

    split: Callable[["Node"], Sequence["Node"]]
    tools: Portfolio = lambda node: iter(())
    covers: bool = True
    patience: float = 12
    most_splits: float = math.inf

    def then(self, tools: Portfolio, **changes: Any) -> "Brancher":
        return replace(self, tools=tools, **changes)


def heuristic(name: str, **options: Any) -> Callable[[Callable[["Node"], object]], Heuristic]:
    return partial(Heuristic, name=name, **options)


def tightener(name: str, **options: Any) -> Callable[[Callable[["Node"], Bound | None]], Tightener]:
    return partial(Tightener, name=name, **options)


def brancher(
    name: str, **options: Any
) -> Callable[[Callable[["Node"], Sequence["Node"]]], Brancher]:
    return partial(Brancher, name=name, **options)


@dataclass(eq=False)
class Findings(Incumbent):
    """What tools leave for one another on one problem, whose choices may still be relaxed."""

    start: Flow | None = None  # for the next local solver
    optimum: Point | None = None  # one whose multipliers have not yet been made into a bound
    has_converged: bool = False
    sweep: tuple[Prices, float] | None = None  # the latest sweep's prices and bound
    solution: "Solution | None" = None  # of the latest relaxation
    hints: dict[type, Any] = field(default_factory=dict)

    def hint(self, kind: Callable[[], _Hint]) -> _Hint:
        """Return the one object of that class, which is made on first use."""
        assert isinstance(kind, type)
        if kind not in self.hints:
            self.hints[kind] = kind()
        hint: _Hint = self.hints[kind]
        return hint


@dataclass(eq=False)
class Split:
    """The children of a node, and how the tree below it has fared."""

    brancher: Brancher
    children: Sequence["Node"]
    started: float
    bound_before: float
    gaps: list[float] = field(default_factory=list)  # at each split below


@dataclass(eq=False)
class Node:
    """The points of `problem` that are within `ranges`, and have an objective under `ceiling`."""

    search: Search
    problem: Problem
    bound: Bound = field(default_factory=Bound)
    ceiling: float = math.inf
    assumptions: frozenset[Assumption] = frozenset()  # of every bound that is found in it
    ranges: dict[type, Any] = field(default_factory=dict)  # of flows, angles, taps…, by their class
    found: Findings = field(default_factory=Findings)
    shrink: float = 1.0  # a tightener may say here what share of its ranges' slack is left
    # The tree's own:
    is_root: bool = False
    paid: bool = False  # whether the last tightener, or tree, made good progress
    agenda: Iterator[Tool] | None = None
    split: Split | None = None
    steps: int = 0
    is_exhausted: bool = False

    @classmethod
    def root_of(cls, search: Search) -> "Node":
        return cls(search, search.problem, search.bound, is_root=True)

    @property
    def opf(self) -> Opf:
        return self.problem.opf

    @property
    def best(self) -> Point | None:
        """The best point of this node's problem, which may lie outside its ranges."""
        best = self.search.best
        is_own = best and self.problem.is_settled and self.problem.contains(best.problem)
        return best if is_own else self.found.best

    @property
    def nearest(self) -> Point | None:
        """The best point, or failing that the least infeasible one."""
        return self.best or self.found.closest

    @property
    def gap(self) -> float | None:
        """That between this node's own best point and its bound."""
        return self.problem.gap_of(self.best.value, self.bound.value) if self.best else None

    @property
    def is_closed(self) -> bool:
        return self.bound.value >= self.ceiling or self.search.closes(self.bound.value)

    def cut_off(self, value: float | None = None) -> float:
        """Leave out the points above the search's cut-off, or above `value`. Return the ceiling.

        It never rises, as what lay above an earlier one is gone from the ranges.
        """
        self.ceiling = min(self.ceiling, self.search.cutoff if value is None else value)
        return self.ceiling

    def child(
        self, problem: Problem | None = None, *ranges: object, bound: Bound | None = None
    ) -> "Node":
        """Return a part of this node, with a narrower problem or narrower ranges."""
        own = {} if problem else self.ranges
        return Node(
            self.search,
            problem or self.problem,
            bound or self.bound,
            self.ceiling,
            ranges=own | {type(each): each for each in ranges},
            found=Findings() if problem else self.found,
        )

    def offer(
        self, setpoints: Setpoints, start: Array | None = None, multipliers: Array | None = None
    ) -> Point | None:
        """Run the power flow at `setpoints`, and confirm it. None if there is none."""
        flow = self.problem.flow_at(setpoints, start)
        return self.confirm(flow, multipliers) if flow else None

    def confirm(self, flow: Flow, multipliers: Array | None = None) -> Point:
        point = confirm(self.problem, flow, multipliers)
        self.found.keep(point, self.bound.value)
        if self.problem.is_settled:
            self.search.keep(point)
        return point

    def keep_closest(self, point: Point) -> None:
        """Take note of where a search for the least violation ended."""
        self.found.keep_closest(point)
        if self.problem.is_settled and point.opf.at_rest is self.search.problem.opf.at_rest:
            self.search.incumbent.keep_closest(point)
