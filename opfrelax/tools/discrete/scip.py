"""Tools that hand a single-phase network's choices to SCIP. Its bound is taken on trust."""

import math
from dataclasses import dataclass
from importlib.util import find_spec

from opfrelax.search.bound import Bound
from opfrelax.search.node import Node, Obstacle, brancher, tightener
from opfrelax.tools.discrete import steps, switches

NAME = "SCIP on the mixed-integer SOCP"
NEEDS_SCIP = "A mixed-integer SOCP over all the steps needs SCIP: install opfrelax[discrete]."
FROM_SCIP = "The bound is SCIP's on the mixed-integer SOCP, and holds to SCIP's own tolerances."


@dataclass
class ScipBound:
    bound: float = -math.inf


def _check(node: Node) -> None:
    opf = node.opf
    is_plain = not (opf.modified or opf.terms or opf.at_rest or opf.easing or opf.held_outside)
    if opf.circuit.net.kind != "single-phase" or not is_plain:
        raise Obstacle("it takes only the plain OPF of a single-phase network")
    if find_spec("pyscipopt") is None:
        node.search.note(NEEDS_SCIP)
        raise Obstacle("it is not installed")


@brancher(NAME, covers=False)
def choose_steps(node: Node) -> list[Node]:
    """Return the node of SCIP's setting, and keep its bound for `bound`."""
    _check(node)
    if node.problem.choices.taps and not node.problem.radial:
        raise Obstacle("it takes taps only on a radial network")
    from opfrelax.tools.discrete.mixed_integer import solve_mixed_integer  # loads CVXPY

    node.found.hint(ScipBound).bound, setting = solve_mixed_integer(node)
    return [] if setting is None else [steps.at_setting(node, setting)]


@tightener(NAME)
def choose_switches(node: Node) -> None:
    """Try SCIP's configuration, and keep its bound for `bound`."""
    _check(node)
    if node.problem.choices.taps:
        raise Obstacle("it does not take taps and switches together")
    from opfrelax.tools.discrete.switch_program import solve_switch_program  # loads CVXPY

    exchange = switches.exchange_of(node)
    free, radial = exchange.graph.in_loops, node.child(node.problem.at_switches(exchange.closed))
    node.found.hint(ScipBound).bound, on = solve_switch_program(radial, free)
    if on is not None:
        exchange.attempt(exchange.closed.difference(free) | on)


def has_bound(node: Node) -> bool:
    return node.found.hint(ScipBound).bound > -math.inf


@tightener(NAME, is_instant=True)
def bound(node: Node) -> Bound | None:
    """Return SCIP's bound, unless it has none or a confirmed point refutes it."""
    value, search = node.found.hint(ScipBound).bound, node.search
    gap = search.gap_to(min(value, 1e300)) if node.is_root else None
    if not has_bound(node) or (gap or 0) < -search.tolerance:
        return None
    search.method = "socp"
    return Bound.assuming(value, [FROM_SCIP])
