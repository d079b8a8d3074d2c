"""BIM-SDP (§4.2): the bus injection relaxation, in v_i = V_i V_iᴴ and W_ij = V_i V_jᴴ.

    minimise  Σ C_i(s_i)
                  `problem/objectives.py::Loss`, or `GenerationCost`
    (4.5a)    s_i = Σ_j diag((v_i − W_ij) y_ijᴴ)
                  `lifting/relaxed.py::relax`, with the currents y_ij (V_i − V_j) of
                  `lifting/free_voltages.py::FreeVoltages.of`
    (4.5b)    s_i ∈ 𝒮_i
                  `problem/controls.py::add_controls`; for loads, `lifting/relaxed.py::_load_power`
    (4.5c)    v_0 = V_0 V_0ᴴ
                  `problem/opf.py::Opf._add_source_voltages`
    (4.5d)    v_min ≤ diag(v_i) ≤ v_max
                  `problem/limits.py::MagnitudeLimits.constrain`
    (4.5e)    W_ij = W_jiᴴ
                  `problem/blocks.py::Blocks` stores one triangle
    (4.5f)    [v_i W_ij; W_ji v_j] ⪰ 0
                  `relaxations/conic.py::_block_cone`. Each block has a copy of v_i, and
                  `lifting/bus_injection.py::BusInjection.constrain` makes the copies equal

Rank one (4.5g) is dropped. `lifting/bus_injection.py::BusInjection.recover` is Algorithm 3.

On a mesh the blocks are the cliques of a chordal extension (`lifting/cover.py::by_cliques`), which
is as tight as the standard SDP.
"""

from functools import partial

from opfrelax.lifting.bus_injection import ceiling_notes, lift_voltages
from opfrelax.lifting.cover import by_cliques
from opfrelax.relaxations.formulation import Formulation, alternating

_lift = partial(lift_voltages, cover=by_cliques)

FORMULATION = Formulation(
    "bim-sdp", (alternating,), _lift, partial(_lift, how="plain"), notes=ceiling_notes
)
