"""SOCP (§6.1.2): the branch flow relaxation on one phase, in v = |V|², S = V_i Ī and ℓ = |I|².

    minimise  Σ f_i(Re s_i)
                  `problem/objectives.py::Loss`, or `GenerationCost`
    (6.5a)    S_ij = s_i + Σ_h (S_hi − z_hi ℓ_hi)
                  `lifting/relaxed.py::relax`
    (6.5b)    0 = s_0 + Σ_h (S_h0 − z_h0 ℓ_h0)
                  the same, with s_0 the power that leaves the source's terminals
    (6.5c)    v_i − v_j = 2 Re(conj(z_ij) S_ij) − |z_ij|² ℓ_ij
                  `lifting/tree_coordinates.py::TreeCoordinates.basis` and
                  `lifting/branch_flow.py::BranchFlow.constrain`
    (6.6)     ℓ_ij ≥ |S_ij|² / v_i, which relaxes the equality (6.5d)
                  `relaxations/conic.py::_block_cone`
    (6.5e)    s_i ∈ 𝒮_i
                  `problem/controls.py::add_controls`; for loads, `lifting/relaxed.py::_load_power`
    (6.5f)    v_min ≤ v_i ≤ v_max
                  `problem/limits.py::MagnitudeLimits.constrain`

Chapter 6 directs lines toward the source. The code directs them away, as (4.10) does, which is the
same program in other variables.

By Theorem 6.2 it is exact if f_0 is strictly increasing and

    C1        A_s ⋯ A_{t−1} u_t > 0 for all lines s ≤ t on a path from the source, where
              u = (r, x)ᵀ and A = I − (2 / v_min) u (P̂⁺, Q̂⁺) at the greatest injections
                  `exactness/c1.py::first_failure`
    C2        v̂ ≤ v_max at every optimum
                  `relaxations/socp_m.py` makes this a constraint

On a mesh it is (4.5a) to (4.5f) with a block for each line (`lifting/cover.py::by_links`), that is
|W_ij|² ≤ v_i v_j. Nothing then makes the angles add up around a cycle.
"""

from opfrelax.lifting.base import Lifting
from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.lifting.bus_injection import lift_voltages
from opfrelax.lifting.cover import by_links
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.relaxations.formulation import Formulation, alternating, radial, single_phase


def lift(enclosure: Enclosure) -> Lifting:
    if radial(enclosure.opf.ports) is None:
        return lift_tree(enclosure, reduced=False)
    return lift_voltages(enclosure, by_links)


FORMULATION = Formulation("socp", (alternating, single_phase), lift)
