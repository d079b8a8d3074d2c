"""The order of the tools for taps, switched devices and switches."""

import math
from collections.abc import Iterator
from dataclasses import dataclass

from opfrelax.search.node import Brancher, Node, Portfolio, Tool
from opfrelax.solving.portfolio.bounding import contracting
from opfrelax.solving.portfolio.relaxed import quickly
from opfrelax.tools import balance, prices
from opfrelax.tools.discrete import scip, steps, switches, tap_ranges


@dataclass(frozen=True)
class Choosing:
    """`whole` has the tools for a part in which some choices are made."""

    whole: Portfolio
    contracts: bool  # whether a box of steps gets the contraction too

    def tools(self, node: Node) -> Iterator[Tool]:
        return (
            self._over_switches(node) if node.problem.choices.switches else self._over_steps(node)
        )

    def heuristics(self, node: Node) -> Iterator[Tool]:
        if node.problem.choices.switches:
            yield switches.exchange
        elif not _is_all_controlled(node):
            yield steps.step

    def fewest_moves(self) -> Tool:
        return switches.fewest_moves(self.whole)

    def _over_steps(self, node: Node) -> Iterator[Tool]:
        has_taps = bool(node.problem.choices.taps)
        is_still = _is_all_controlled(node) and not node.problem.variables.has_continuous
        if (has_taps or node.problem.radial) and not is_still:
            yield steps.step
            yield steps.closest_setting.then(quickly)
        yield scip.choose_steps.then(quickly)
        if scip.has_bound(node) and not has_taps:  # a proof of our own is worth a try
            yield from _in_steps_quickly(node)
        yield scip.bound
        if not has_taps:
            yield from self._in_steps(node)
            return
        yield tap_ranges.first_ranges
        if tap_ranges.TapBox in node.ranges:
            yield from self._in_taps(node)
            yield balance.least_draw  # should time run out while the boxes are wide
            yield steps.closest_setting.then(self.whole)
        elif not scip.has_bound(node):
            yield steps.best_taps.then(self.whole)

    def _in_steps(self, node: Node) -> Iterator[Tool]:
        if not node.problem.choices:
            yield from self.whole(node)
            return
        yield from _rounding(node)
        # No bound can close a box whose relaxed point beats the incumbent.
        if self.contracts and (node.best is None or node.search.closes(node.best.value)):
            yield from contracting(node, branches=False)
        yield steps.split.then(self._in_steps)

    def _in_taps(self, node: Node) -> Iterator[Tool]:
        yield tap_ranges.narrow
        if tap_ranges.only_setting(node) is None:
            yield tap_ranges.halve.then(self._in_taps)
        else:
            yield tap_ranges.try_setting
            yield tap_ranges.to_setting.then(self.whole)

    def _over_switches(self, node: Node) -> Iterator[Tool]:
        yield from (switches.unreachable, switches.exchange)
        if switches.exchange_of(node).graph.in_loops:
            yield from (scip.choose_switches, scip.bound)
        yield switches.every_configuration.then(self.whole)
        # Without a bound over the switches, one for this configuration would not be shown.
        is_covered = node.search.tools_run.get(switches.every_configuration.name, "") is None
        if not is_covered and (node.search.best is None or node.bound.value > -math.inf):
            yield switches.best_configuration.then(self.whole)


def _is_all_controlled(node: Node) -> bool:
    """Whether local controls make every choice, so that there is none to step."""
    choices, at_rest = node.problem.choices, node.opf.at_rest
    if at_rest is None:
        return False
    own = at_rest.controls(node.opf.ports)
    return len(choices.taps) + len(choices.switched) <= len(own.regulators) + len(own.banks)


def _rounding(node: Node) -> Iterator[Tool]:
    yield prices.enclose
    yield from quickly(node)
    if node.problem.choices:
        yield steps.rounded.then(quickly)


def _in_steps_quickly(node: Node) -> Iterator[Tool]:
    yield from _rounding(node)
    if node.problem.choices:
        yield steps.split.then(_in_steps_quickly, patience=Brancher.patience)
