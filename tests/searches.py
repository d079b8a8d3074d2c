"""A search on a network, and the load models that tests of bounds and local solvers share."""

import opfrelax as opf
from opfrelax.relaxations.settings import Settings
from opfrelax.solving.methods import Request

STEPPED = opf.LoadModel(pieces=[opf.LoadPiece(0, 0.99, [(1.05, 2)], [(0.9, 2)])])
MODELS = (
    opf.LoadModel(),
    opf.LoadModel.exponential(1),
    opf.LoadModel.zip((0.5, 0.2, 0.3)),
    STEPPED,
)


def search_of(net, method="auto", **limits):
    vmin, vmax = limits.get("vmin"), limits.get("vmax")
    return Request(method, None, "as-given", vmin, vmax, 1e-5, Settings()).search(net)
