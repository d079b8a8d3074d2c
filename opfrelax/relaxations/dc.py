"""The relaxations of direct-current networks (Chapter 7), in real v_i = V_i² and W_ij = V_i V_j.

SOCP (§7.3) drops rank one (7.6g) from

    minimise  Σ f_i(p_i)
                  `problem/objectives.py::Loss`, or `GenerationCost`
    (7.6a)    p_i = Σ_j (v_i − W_ij) y_ij
                  `lifting/relaxed.py::relax`
    (7.6b)    p_i ∈ 𝒫_i
                  `problem/controls.py::add_controls`; for loads, `lifting/relaxed.py::_load_power`
    (7.6c)    v_0 = V_0²
                  `problem/opf.py::Opf._add_source_voltages`
    (7.6d)    V_min² ≤ v_i ≤ V_max²
                  `problem/limits.py::MagnitudeLimits.constrain`
    (7.6e)    W_ij = W_ji
                  `problem/blocks.py::Blocks` stores one triangle
    (7.6f)    [v_i W_ij; W_ji v_j] ⪰ 0
                  `relaxations/conic.py::_block_cone`
              W_ij ≥ 0, and the blocks at a bus agree on v_i
                  `lifting/bus_injection.py::BusInjection.constrain`

The others change one thing each:

    stable SOCP (§7.6.1)  P_ij = (v_i − W_ij) y_ij and ℓ_ij replace W, so (7.6f) is ℓ ≥ P² / v_i
                              `lifting/stacked_sets.py::StackedSets.transform`
    SOCP-m (§7.5.2)       the stable SOCP, with v̂_i(p) ≤ V_max² (7.7)
                              `problem/linear_distflow.py::LinearVoltageLimits.constrain`
    SDP                   one dense block replaces (7.6f)
                              `lifting/cover.py::whole`
"""

from functools import partial

from opfrelax.lifting.bus_injection import lift_voltages
from opfrelax.lifting.cover import by_links
from opfrelax.problem.linear_distflow import why_no_linear_model
from opfrelax.relaxations import sdp
from opfrelax.relaxations.formulation import Formulation

_by_line = partial(lift_voltages, cover=by_links)  # v and W (7.6)
_in_flows = partial(_by_line, how="flows")  # v, P and ℓ (§7.6.1)
_direct = partial(Formulation, direct_current=True)

SOCP = _direct("dc-socp", (), _by_line, partial(_by_line, how="plain"))
STABLE_SOCP = _direct("dc-stable-socp", (), _in_flows)
SOCP_M = _direct("dc-socp-m", (why_no_linear_model,), _in_flows, modified=True)
SDP = _direct("dc-sdp", (sdp.small,), sdp.lift, partial(sdp.lift, how="plain"))
