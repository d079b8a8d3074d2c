"""SOCP: ℓ·v ≥ |S|² for each line of a radial network (6.6); |W_ij|² ≤ v_i·v_j on a mesh."""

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
