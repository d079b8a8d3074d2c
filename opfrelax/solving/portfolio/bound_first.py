"""The order of the tools for a job that has its point already, and wants a bound in little time."""

from collections.abc import Iterator
from dataclasses import dataclass

from opfrelax.search.node import Node, Tool
from opfrelax.solving.portfolio.methods import Method
from opfrelax.solving.portfolio.points import first
from opfrelax.tools import balance, local


@dataclass(frozen=True)
class BoundFirst(Method):
    """The network as it stands is that point. Stepping the taps could use up a short budget."""

    def __call__(self, node: Node) -> Iterator[Tool]:
        if node.is_root:
            yield balance.least_draw
        if node.is_root and node.problem.choices.taps:
            from opfrelax.tools.discrete import steps, tap_ranges  # loads scipy.optimize

            yield from first(node)
            yield tap_ranges.first_ranges
            if tap_ranges.TapBox in node.ranges:
                yield steps.closest_setting.then(_as_it_stands)
                yield tap_ranges.narrow
            elif node.opf.circuit.net.kind == "multiphase":  # nothing else would cover the taps
                return
        if node.is_root and node.search.clock.left <= 0:
            return
        yield from super().__call__(node)

    def _finishing(self, root: Node) -> Iterator[Tool]:
        return iter(())


def _as_it_stands(node: Node) -> Iterator[Tool]:
    yield local.as_found
