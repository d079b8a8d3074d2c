"""SOCP-m (§6.3): the SOCP, with the lossless estimate v̂ held to the upper voltage limit."""

from functools import partial

from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.problem.linear_distflow import why_no_linear_model
from opfrelax.relaxations.formulation import Formulation, alternating, radial, single_phase

FORMULATION = Formulation(
    "socp-m",
    (alternating, single_phase, radial, why_no_linear_model),
    partial(lift_tree, reduced=False),
    modified=True,
)
