"""BFM-SDP (§4.3.2): the branch flow relaxation of a multiphase radial network.

On each line i → j, directed away from the source, v = V Vᴴ, S = V_i Iᴴ and ℓ = I Iᴴ.

    minimise  Σ C_i(s_i)
                  `problem/objectives.py::Loss`, or `GenerationCost`
    (4.10a)   Σ_i diag(S_ij − z_ij ℓ_ij) + s_j = Σ_k diag(S_jk)
                  `lifting/relaxed.py::relax`
    (4.10b)   s_i ∈ 𝒮_i
                  `problem/controls.py::add_controls`; for loads, `lifting/relaxed.py::_load_power`
    (4.10c)   v_0 = V_0 V_0ᴴ
                  `problem/opf.py::Opf._add_source_voltages`
    (4.10d)   v_min ≤ diag(v_i) ≤ v_max
                  `problem/limits.py::MagnitudeLimits.constrain`
    (4.10e)   v_j = v_i − (S_ij z_ijᴴ + z_ij S_ijᴴ) + z_ij ℓ_ij z_ijᴴ
                  `lifting/tree_coordinates.py::TreeCoordinates.basis` puts V_i − z_ij I for V_j,
                  and `lifting/branch_flow.py::BranchFlow.constrain` gives that v_j to the next line
    (4.10f)   [v_i S_ij; S_ijᴴ ℓ_ij] ⪰ 0
                  `relaxations/conic.py::_block_cone`

Rank one (4.10g) is dropped, so every power flow within the limits stays feasible, and the optimum
is a lower bound. `relaxations/rank.py::element_ratios` measures the rank afterwards, and
`lifting/branch_flow.py::BranchFlow.recover` is Algorithm 4.

Beyond the thesis, the blocks are scaled, unloaded lines may share one, and ℓ may have a cap that
no feasible point reaches: see `lifting/branch_flow.py`.
"""

from opfrelax.lifting.base import Lifting
from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.relaxations.formulation import Formulation, alternating, radial


def lift(enclosure: Enclosure) -> Lifting:
    # On one phase the blocks are cheap, and the program stays the thesis's SOCP, line for line.
    return lift_tree(enclosure, reduced=enclosure.opf.circuit.net.kind == "multiphase")


FORMULATION = Formulation("bfm-sdp", (alternating, radial), lift)
