"""Nodes to try tools on, and the load models that tests of bounds and local solvers share."""

import opfrelax as opf
from opfrelax.relaxations.settings import Settings
from opfrelax.search import tree
from opfrelax.search.node import Heuristic, Node
from opfrelax.solving.methods import Request
from opfrelax.solving.portfolio.methods import heuristics

STEPPED = opf.LoadModel(pieces=[opf.LoadPiece(0, 0.99, [(1.05, 2)], [(0.9, 2)])])
MODELS = (
    opf.LoadModel(),
    opf.LoadModel.exponential(1),
    opf.LoadModel.zip((0.5, 0.2, 0.3)),
    STEPPED,
)
IDLE = Heuristic(lambda node: None, name="nothing")  # to put in the place of a tool


def root_of(net, method="auto", objective=None, vmin=None, vmax=None):
    request = Request(method, objective, "as-given", vmin, vmax, 1e-5, Settings())
    return Node.root_of(request.search(net))


def used(node, *tools):
    """Run each tool once on the node, and return its best point."""
    for tool in tools:
        tree.use(tool, node)
    return node.best


def local_optimum(node):
    return tree.run(node.search, heuristics).best
