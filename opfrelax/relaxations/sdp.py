"""The standard SDP (§4.2): one dense block W = V Vᴴ over every node.

    minimise  Σ C_i(s_i)  subject to (4.5a) to (4.5e)
                  as in `relaxations/bim_sdp.py`
              W ⪰ 0
                  `relaxations/conic.py::_block_cone`, on the one set of `lifting/cover.py::whole`

Rank one is dropped. There are O(n²) variables, against the O(n) of BIM-SDP on a tree.
"""

from functools import partial

from opfrelax.circuit.ports import Ports
from opfrelax.lifting.bus_injection import ceiling_notes, lift_voltages, most_block_nodes
from opfrelax.lifting.cover import whole
from opfrelax.relaxations.formulation import Formulation, alternating


def small(ports: Ports) -> str | None:
    count = int((ports.circuit.nodes.number > 0).sum())
    most = most_block_nodes(ports.circuit)
    return f"its dense block takes {most} nodes, and there are {count}" if count > most else None


lift = partial(lift_voltages, cover=whole)

FORMULATION = Formulation(
    "sdp", (alternating, small), lift, partial(lift, how="plain"), notes=ceiling_notes
)
