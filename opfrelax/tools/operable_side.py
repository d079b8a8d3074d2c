"""A local solve that is kept on the operable side of the nose, by planes that touch the nose."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import vstack
from opfrelax.local.nonlinear import Solver
from opfrelax.powerflow.flow import Flow
from opfrelax.powerflow.nose import Plane, tangent_to_nose
from opfrelax.problem.limits import ConstraintContext
from opfrelax.problem.terms import Term
from opfrelax.search.clock import stage
from opfrelax.search.node import Node

_MARGIN = 1e-3  # of the way back to the safe state; any closer, a power flow loses its digits
_MOST_PLANES = 15
_ALIKE = 0.9  # the cosine between two planes that touch the same nose


def minimise_on_operable_side(node: Node, minimise: Solver, safe: Flow, inoperable: Flow) -> None:
    """Cut `inoperable` off, solve again, and repeat with the new optimum."""
    planes: list[Plane] = []
    confirmed, value = False, np.inf
    for _ in range(_MOST_PLANES):
        with stage("solve", "solving locally on the near side of voltage collapse"):
            if (plane := tangent_to_nose(safe, inoperable)) is None:
                return
            if confirmed:  # the nose curves away, so the old plane cuts off too much
                planes = [old for old in planes if _cosine(old, plane) < _ALIKE]
            planes.append(plane)
            narrower = replace(node.opf, terms=(*node.opf.terms, _NearSide(tuple(planes))))
            # An upper voltage limit can wall the nose off from the safe state.
            optimum = minimise(narrower, inoperable)
            if optimum.multipliers is None:
                optimum = minimise(narrower, safe)
        if abs(optimum.state - inoperable.state).max() < _MARGIN / 100:
            return
        inoperable = Flow(safe.ports, optimum.setpoints, optimum.state)
        # The multipliers are of a narrower problem, so they give neither a bound nor prices.
        point = node.offer(optimum.setpoints, optimum.state)
        confirmed = point is not None and point.is_confirmed and not point.inoperable
        if point and confirmed:
            if point.value > value - node.search.tolerance * abs(point.value):
                return
            value = point.value
        elif optimum.multipliers is None:
            return


def _cosine(first: Plane, second: Plane) -> float:
    a, b = np.concatenate(first), np.concatenate(second)
    return float(np.vdot(a, b).real / np.linalg.norm(a) / np.linalg.norm(b))


@dataclass(frozen=True)
class _NearSide(Term):
    planes: Sequence[Plane]

    def add_to(self, context: ConstraintContext) -> None:
        layout, nodes = context.layout, context.layout.ports.circuit.nodes
        terms = vstack([layout.across, layout.port_current, layout.node(np.arange(nodes.count))])
        linear = sp.csr_array(np.array([np.concatenate(plane) for plane in self.planes])) @ terms
        # Rows are products, and a source's own voltage is a real factor of about one.
        source = layout.node(np.full(len(self.planes), nodes.internal[0]))
        context.builder.require(context.builder.product(linear, source), _MARGIN, np.inf)
