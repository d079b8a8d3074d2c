"""BFM-SDP (4.10): the block [v S; Sᴴ ℓ] ⪰ 0 for each branch of a radial network."""

from opfrelax.lifting.base import Lifting
from opfrelax.lifting.branch_flow import lift_tree
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.relaxations.formulation import Formulation, alternating, radial


def lift(enclosure: Enclosure) -> Lifting:
    # On one phase the blocks are cheap, and the program stays the thesis's SOCP, line for line.
    return lift_tree(enclosure, reduced=enclosure.opf.circuit.net.kind == "multiphase")


FORMULATION = Formulation("bfm-sdp", (alternating, radial), lift)
