"""BIM-SDP (4.5): [v_i W_ij; W_ji v_j] ⪰ 0 for each line; on a mesh, for each chordal clique."""

from functools import partial

from opfrelax.lifting.bus_injection import lift_voltages
from opfrelax.lifting.cover import by_cliques
from opfrelax.relaxations.formulation import Formulation, alternating

_lift = partial(lift_voltages, cover=by_cliques)

FORMULATION = Formulation("bim-sdp", (alternating,), _lift, partial(_lift, how="plain"))
