"""The one loop: take the open node of least bound, and run its next tool.

A node's bound is the best that a tool has proved there, or the least of its children's. So the
root's bound is true after every step, and the search can stop at any time. A tree that stalls is
dropped, but for that bound, and its node goes on to its next tool.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

from opfrelax.errors import SolverFailed
from opfrelax.search.bound import Bound
from opfrelax.search.node import (
    Brancher,
    Heuristic,
    Node,
    Obstacle,
    Portfolio,
    Split,
    Tightener,
    Tool,
)
from opfrelax.search.state import Search

STALL_RATIO = 0.85  # a step that leaves more than this of the gap, and of the ranges, has not paid
TREE_STALL_RATIO = 0.9  # likewise for a tree, over its patience or the later half of its splits


def run(search: Search, portfolio: Portfolio) -> Node:
    """Search until the gap closes, the tools run out or time does. Return the root."""
    root = Node.root_of(search)
    root.agenda = portfolio(root)
    with search.clock.stage("solve"):
        while not (search.finished or root.is_exhausted):
            _step(root)
    return root


def until_stalled(node: Node, *tools: Tool) -> Iterator[Tool]:
    """Yield the first tool while it pays, and then the next. Start again whenever one pays."""
    place = 0
    while place < len(tools):
        yield tools[place]
        place = 0 if node.paid else place + 1


def _step(root: Node) -> None:
    path = [root]
    while child := _next_child(path):
        path.append(child)
    node = path[-1]
    assert node.agenda is not None
    if node.split:
        _gather(node)
        node.paid, node.split = _has_paid(node, node.split.bound_before), None
    elif tool := next(node.agenda, None):
        use(tool, node)
    else:
        node.is_exhausted = True
    has_split = node.split is not None
    for each in reversed(path):
        each.steps += 1
        if each.split:
            least = _gather(each)
            each.split.gaps += [each.search.cutoff - least.value] * has_split


def _next_child(path: list[Node]) -> Node | None:
    """Return the last node's open child of least bound, unless its tree is to be dropped."""
    node = path[-1]
    if node.split is None or _is_late(node):
        return None
    above = path[-2].split if len(path) > 1 else None
    is_top = above is None or above.brancher.name != node.split.brancher.name
    if is_top and _has_stalled(node.split):
        return None
    return min(
        (child for child in node.split.children if not (child.is_exhausted or child.is_closed)),
        key=lambda child: (child.bound.value, child.steps),
        default=None,
    )


def _is_late(node: Node) -> bool:
    """A tree can go on for ever, so it keeps to the budget even while there is no point."""
    assert node.split is not None
    clock, seconds = node.search.clock, node.problem.settings.time_limit or math.inf
    ends = min(clock.budget, node.split.started + seconds)
    return clock.left <= 0 or (node.split.brancher.covers and clock.elapsed > ends)


def _has_stalled(split: Split) -> bool:
    gaps, window = split.gaps, max(split.brancher.patience, len(split.gaps) // 2)
    if len(gaps) > split.brancher.most_splits:
        return True
    return len(gaps) > window and not gaps[-1] < TREE_STALL_RATIO * gaps[-1 - int(window)]


def _gather(node: Node) -> Bound:
    """Raise a node's bound to the least of its children's, and return that."""
    assert node.split is not None
    least = Bound.least([child.bound for child in node.split.children])
    if node.split.brancher.covers:
        _raise(node, least)
    return least


def _raise(node: Node, bound: Bound) -> None:
    if bound.value > node.ceiling or node.assumptions:
        assumptions = bound.assumptions | node.assumptions
        bound = replace(bound, value=min(bound.value, node.ceiling), assumptions=assumptions)
    if node.is_root:
        node.search.prove(bound)
        node.bound = node.search.bound  # which falls if a point has refuted it
    elif bound.value > node.bound.value:
        node.bound = bound


def _has_paid(node: Node, bound_before: float) -> bool:
    goal = min(node.ceiling, node.search.cutoff)
    gap, before = goal - node.bound.value, goal - bound_before
    return gap > 0 and (node.shrink < STALL_RATIO or gap < STALL_RATIO * before)


def use(tool: Tool, node: Node) -> None:
    """Run a tool if there is time, and take note of anything that stops it."""
    search = node.search
    if not tool.is_instant and search.clock.left <= 0:
        node.paid = False
        return
    if tool.method and not (tool.method == "gradient" and search.keeps_method):
        search.method = tool.method
    try:
        _apply(tool, node)
    except Obstacle as obstacle:
        search.tools_run.setdefault(tool.name, str(obstacle))
    except SolverFailed as failure:
        search.tools_run[tool.name] = str(failure)
        search.note(f"{failure}. That ended {tool.name}.")


def _apply(tool: Tool, node: Node) -> None:
    search, before = node.search, node.bound.value
    if isinstance(tool, Heuristic):
        tool.propose(node)
        return
    node.paid, node.shrink = False, 1.0
    if isinstance(tool, Tightener) and (bound := tool.tighten(node)):
        search.tools_run[tool.name] = None
        _raise(node, replace(bound, tool=tool.name, method=search.method))
        node.paid = _has_paid(node, before)
    if isinstance(tool, Brancher) and (children := tool.split(node)):
        search.tools_run |= {tool.name: None} if tool.covers else {}
        for child in children:
            child.agenda = child.agenda or tool.tools(child)
        node.split = Split(tool, children, search.clock.elapsed, before)
