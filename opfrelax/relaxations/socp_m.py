"""SOCP-m (§6.3): the SOCP, with the lossless estimate v̂ held to the upper voltage limit.

    minimise  Σ f_i(Re s_i)  subject to (6.5a) to (6.5c), (6.6) and (6.5e)
                  as in `relaxations/socp.py`
    (6.9)     v_min ≤ v_i
                  `problem/limits.py::MagnitudeLimits.constrain`
              v̂_i(s) ≤ v_max
                  `problem/linear_distflow.py::LinearVoltageLimits.constrain`

v ≤ v̂ (Lemma 6.1), so v ≤ v_max, which the code keeps, is redundant. SOCP-m is exact under C1
(Theorem 6.5). It relaxes OPF-m, which has fewer points than the OPF: its bound is on OPF-m alone.
"""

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
