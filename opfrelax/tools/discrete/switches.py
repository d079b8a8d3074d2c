"""Tools that choose the open switches of a network that must stay radial and wholly fed.

Branch exchange finds the point: close a tie, and open another switch of the loop that it makes.
"""

import math
from collections.abc import Iterable
from itertools import islice

from opfrelax.errors import InputError
from opfrelax.problem.choices.radiality import Configuration
from opfrelax.search.node import Node, Obstacle, brancher, heuristic
from opfrelax.tools.discrete import steps
from opfrelax.tools.discrete.stepping import Trial

MOST_STATES = 200_000  # states × switches, to look through for the radial ones
MOST_ENUMERATED = 4000  # configurations × buses: up to this, every one is solved
_PATIENCE = 3  # switches along a loop that bring no gain


class Exchange:
    """`closed` is the best configuration so far, by its worst violation and then its objective."""

    def __init__(self, node: Node) -> None:
        choices = node.problem.choices
        assert choices.switches is not None
        self._node, self.graph, self.closed = node, choices.switches, choices.first_closed
        self._required, self._tried = self.graph.fed(self.closed), {self.closed}
        first = node.problem.at_switches(self.closed)
        self._live = int(first.opf.circuit.nodes.phase.sum())
        self._best: Trial | None = self._stepped(node.child(first))

    @staticmethod
    def _stepped(child: Node) -> Trial | None:
        trial = steps.step.propose(child)
        return trial if isinstance(trial, Trial) else None

    def child(self, closed: Configuration) -> Node | None:
        """Return the node of a configuration, or None if that is not sound."""
        try:
            problem = self._node.problem.at_switches(closed)
        except InputError:  # such as a part that is left without a path to ground
            return None
        is_sound = problem.opf.circuit.nodes.phase.sum() >= self._live and problem.radial
        return self._node.child(problem) if is_sound else None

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
        return self.closed != before

    def _walk(self, configurations: Iterable[Configuration]) -> None:
        misses, last = 0, self._best
        for closed in configurations:
            if misses >= _PATIENCE or self._node.search.clock.left <= 0:
                return
            if closed not in self._tried and self.graph.is_sound(closed, self._required):
                trial = self.attempt(closed)
                is_worse = last is not None and (trial is None or last.beats(trial))
                misses, last = (misses + 1 if is_worse else 0), trial or last


def exchange_of(node: Node) -> Exchange:
    if Exchange not in node.found.hints:
        node.found.hints[Exchange] = Exchange(node)
    exchange: Exchange = node.found.hints[Exchange]
    return exchange


@heuristic("branch exchange", method="gradient", is_instant=True)
def exchange(node: Node) -> None:
    walker = exchange_of(node)
    while node.search.clock.left > 0 and walker.improve():
        pass


@brancher("solving every configuration of the switches", patience=math.inf)
def every_configuration(node: Node) -> list[Node]:
    walker, most = exchange_of(node), max(MOST_ENUMERATED // len(node.opf.circuit.net.buses), 1)
    states = max(MOST_STATES // max(len(walker.graph.switches), 1), 1)
    every = list(islice(walker.graph.every(walker.closed, states) or (), most + 1))
    if not 0 < len(every) <= most:
        raise Obstacle("there are too many")
    node.search.clock.say("solving every configuration of the switches")
    every.sort(key=lambda closed: closed != walker.closed)
    return [child for closed in every if (child := walker.child(closed))]


@brancher("the best configuration", covers=False)
def best_configuration(node: Node) -> list[Node]:
    walker = exchange_of(node)
    return [node.child(node.problem.at_switches(walker.closed))]
