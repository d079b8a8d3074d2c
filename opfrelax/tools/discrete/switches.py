"""Tools that choose the open switches of a network that must stay radial.

Branch exchange finds the point: close a tie, and open another switch of the loop that it makes.
Every bus stays fed, unless load may be shed without regard to fairness.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import astuple, replace
from itertools import combinations, islice

import numpy as np

from opfrelax.errors import InputError
from opfrelax.network.ties import is_closed
from opfrelax.problem.choices.darkness import Changer, changers, with_devices_off
from opfrelax.problem.choices.radiality import Configuration, SwitchGraph
from opfrelax.problem.choices.radiality import Node as Vertex
from opfrelax.problem.opf import Opf
from opfrelax.problem.sharing import Sharing
from opfrelax.search import tree
from opfrelax.search.bound import Assumption, Bound
from opfrelax.search.node import (
    Heuristic,
    Node,
    Obstacle,
    Portfolio,
    brancher,
    heuristic,
    tightener,
)
from opfrelax.search.problem import Problem
from opfrelax.search.state import Search
from opfrelax.tools import prices
from opfrelax.tools.discrete import steps
from opfrelax.tools.discrete.stepping import Trial

MOST_STATES = 200_000  # states × switches, to look through for the radial ones
MOST_ENUMERATED = 4000  # configurations × buses: up to this, every one is solved
MOST_NEARER = 40  # configurations with fewer moves, that are tried in the place of the best
MOST_CHANGERS = 6  # each may be cut out or not
DARK_AS_SHED = Assumption(
    "The bound takes a dark part to draw what it would with all its load shed, and to have the "
    "voltage of the bus that feeds it. That leaves out its own charging current. A load that may "
    "not be shed is taken to be fed."
)
WHOLLY_FED = Assumption(
    "The bound covers the configurations that feed every bus that can be fed, with any share of "
    "each load shed. Leaving a part dark may do better.",
    is_partial=True,
)
_PATIENCE = 3  # switches along a loop that bring no gain


class Exchange:
    """`closed` is the best configuration so far, by its worst violation and then its objective."""

    def __init__(self, node: Node) -> None:
        choices = node.problem.choices
        assert choices.switches is not None
        self._node, self.graph, self.closed = node, choices.switches, choices.first_closed
        first, self._tried = node.problem.at_switches(self.closed), {self.closed}
        self._required, sharing = self.graph.fed(self.closed), first.opf.term(Sharing)
        # A dark load loses all of its power, which no fair share asks of it.
        self.may_darken = sharing is not None and sharing.fairness is None
        if sharing and self.may_darken:
            self._required &= _never_dark(first.opf, sharing, self.graph)
        self._live = 0 if self.may_darken else int(first.opf.circuit.nodes.phase.sum())
        self.changers = changers(first.opf, self.graph) if self.may_darken else []
        self._best: Trial | None = self._stepped(node.child(first))

    @staticmethod
    def _stepped(child: Node) -> Trial | None:
        trial = steps.step.propose(child)
        return trial if isinstance(trial, Trial) else None

    def child(self, closed: Configuration) -> Node | None:
        """Return the node of a configuration, or None if that is not sound."""
        try:
            problem = _with_live_choices(self._node.problem.at_switches(closed))
        except InputError:  # such as a part that is left without a path to ground
            return None
        is_sound = problem.opf.circuit.nodes.phase.sum() >= self._live and problem.radial
        return self._node.child(problem) if is_sound else None

    def sound_child(self, closed: Configuration) -> Node | None:
        return self.child(closed) if self.graph.is_sound(closed, self._required) else None

    def attempt(self, closed: Configuration) -> Trial | None:
        """Solve a new configuration locally, and keep it if it is the best."""
        if closed in self._tried:
            return None
        self._tried.add(closed)
        child = self.child(closed)
        trial = self._stepped(child) if child else None
        if trial and (self._best is None or trial.beats(self._best)):
            self._best, self.closed = trial, closed
        return trial

    def improve(self) -> bool:
        """Make one pass over the ties. Each loop is walked from both ends while that pays."""
        before = self.closed
        for tie in (name for name in self.graph.in_loops if name not in before):
            base = self.closed
            loop = [] if tie in base else self.graph.loop(base, tie)
            self._node.search.clock.say(f"closing {tie} in place of another switch")
            for side in (loop, loop[::-1]):
                self._walk(base - {name} | {tie} for name in side)
        base = self.closed
        for changer in self.changers:
            paths = (self.graph.feeding(base, bus) for bus in changer.buses)
            self._try_dark(base - set(max(paths, key=len)[:1]))
        for name in sorted(self.graph.as_found - base) if self.may_darken else ():
            self._try_dark(self.closed | {name})
        if self.may_darken and self._node.search.best is None:
            # Shedding cannot mend what a held plant does, but leaving its part dark can.
            for closed in (self.graph.as_found, *(base - {name} for name in sorted(base))):
                self._try_dark(frozenset(closed))
        return self.closed != before

    def _try_dark(self, closed: Configuration) -> None:
        """Try a configuration, unless the load that it leaves dark is too much already."""
        search = self._node.search
        if search.finished or search.clock.left <= 0 or closed in self._tried:
            return
        floor = (child := self.sound_child(closed)) and prices.floor.tighten(child)
        if floor and floor.value < search.cutoff:
            self.attempt(closed)

    def _walk(self, configurations: Iterable[Configuration]) -> None:
        misses, last = 0, self._best
        for closed in configurations:
            if misses >= _PATIENCE or self._node.search.clock.left <= 0:
                return
            if closed not in self._tried and self.graph.is_sound(closed, self._required):
                trial = self.attempt(closed)
                is_worse = last is not None and (trial is None or last.beats(trial))
                misses, last = (misses + 1 if is_worse else 0), trial or last


def _never_dark(opf: Opf, sharing: Sharing, graph: SwitchGraph) -> set[Vertex]:
    """Return the vertices with a load that may not be shed."""
    ports, nodes = opf.ports, opf.circuit.nodes
    kept = ~np.isin(ports.owner[ports.loads], sharing.customers) & (ports.laws.nominal.real > 0)
    own = ((nodes.bus_name[k], int(nodes.number[k])) for k in ports.plus[ports.loads][kept])
    return {graph.vertex[node] for node in own if node in graph.vertex}


def exchange_of(node: Node) -> Exchange:
    if Exchange not in node.found.hints:
        node.found.hints[Exchange] = Exchange(node)
    exchange: Exchange = node.found.hints[Exchange]
    return exchange


@heuristic("branch exchange", method="gradient", is_instant=True)
def exchange(node: Node) -> None:
    walker = exchange_of(node)
    while node.search.clock.left > 0 and not node.search.finished and walker.improve():
        pass


@brancher("solving every configuration of the switches", patience=math.inf)
def every_configuration(node: Node) -> list[Node]:
    walker, most = exchange_of(node), max(MOST_ENUMERATED // len(node.opf.circuit.net.buses), 1)
    states = max(MOST_STATES // max(len(walker.graph.switches), 1), 1)
    every = list(
        islice(walker.graph.every(node.problem.choices.first_closed, states) or (), most + 1)
    )
    if not 0 < len(every) <= most:
        raise Obstacle("there are too many")
    node.search.clock.say("solving every configuration of the switches")
    every.sort(key=lambda closed: closed != walker.closed)
    children = [child for closed in every if (child := walker.child(closed))]
    if not walker.may_darken:
        return children
    return [part for child in children for part in _with_dark_parts(node, child, walker.changers)]


def _with_dark_parts(node: Node, fed: Node, every: list[Changer]) -> Iterator[Node]:
    """Yield nodes that cover a configuration, and each that only opens more switches."""
    # A dark part's controls are idle, but those of a live part without load are not.
    if len(every) > MOST_CHANGERS or fed.opf.at_rest:
        fed.assumptions = frozenset([WHOLLY_FED])
        yield fed
        return
    seen = set[tuple[str, ...]]()
    for cut in (some for count in range(len(every) + 1) for some in combinations(every, count)):
        part = _without(fed.problem, {name for changer in cut for name in changer.branches})
        nodes = part.opf.circuit.nodes
        if (live := tuple(nodes.bus_name[nodes.phase])) in seen:
            continue
        seen.add(live)
        own, off = part.opf.ports.ranges, with_devices_off(part.opf.ports.ranges)
        if cut or not all(map(np.array_equal, astuple(own)[:4], astuple(off)[:4])):
            part = replace(part, opf=part.opf.within(off), is_relaxed=True)
        child = node.child(part)
        child.assumptions = frozenset([DARK_AS_SHED])
        yield child


def _without(problem: Problem, branches: set[str]) -> Problem:
    if not branches:
        return problem
    net = problem.opf.circuit.net
    kept = [branch for branch in net.branches if branch.name not in branches]
    return _with_live_choices(problem.on(net.replace(branches=kept, controls=())))


def _with_live_choices(problem: Problem) -> Problem:
    """Return the problem without the taps and switched devices of its dark parts."""
    c, choices = problem.opf.circuit, problem.choices
    if not (choices.taps or choices.switched):
        return problem
    live = {
        c.elements[k].name for k in np.unique(c.conductor_element[c.nodes.phase[c.conductor_node]])
    }
    taps = [tap for tap in choices.taps if tap.name in live]
    switched = [each for each in choices.switched if len(each.members(problem.opf.ports))]
    return replace(problem, choices=replace(choices, taps=taps, switched=switched))


@tightener("the load that no switch can feed", is_instant=True)
def unreachable(node: Node) -> Bound | None:
    graph, first = node.problem.choices.switches, node.problem.choices.first_closed
    assert graph is not None
    if node.opf.objective != "shed" or graph.fed(first) != graph.fed(graph.switches):
        return None
    return prices.floor.tighten(node.child(node.problem.at_switches(first)))


def fewest_moves(heuristics: Portfolio) -> Heuristic:
    """Return the tool that undoes the moves of the best point that gain nothing."""

    def propose(node: Node) -> None:
        walker, search = exchange_of(node), node.search
        if (best := search.reported) is None:
            return
        closed = {b.name for b in best.opf.circuit.net.branches if is_closed(b)}
        moved = (closed & walker.graph.switches.keys()) ^ walker.graph.as_found
        for other in islice(walker.graph.nearer(moved), MOST_NEARER):
            if search.clock.left <= 0:
                return
            if (child := walker.sound_child(other)) is None:
                continue
            inner = Search(
                child.problem, search.tolerance, search.clock, operation=search.operation
            )
            floor = prices.floor.tighten(child)
            if not floor or floor.value <= best.value * (1 + search.tolerance):
                tree.run(inner, heuristics)
            if inner.reported and search.prefer(inner.reported):
                return

    return Heuristic(propose, name="the fewest moves of the switches")


@brancher("the best configuration", covers=False)
def best_configuration(node: Node) -> list[Node]:
    walker = exchange_of(node)
    return [node.child(_with_live_choices(node.problem.at_switches(walker.closed)))]
