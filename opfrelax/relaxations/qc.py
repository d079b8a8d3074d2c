"""The quadratic convex (QC) relaxation: the SOC relaxation, tied to the voltages in polar form.

    minimise  Σ C_i(s_i)  subject to (4.5a) to (4.5e), and |W_ij|² ≤ w_i w_j on each line
                  as in `relaxations/socp.py`
              w_i ∈ the hull of |V_i|²
              W_ij ∈ the hull of |V_i| |V_j| exp(j(θ_i − θ_j))
                  `lifting/polar_cuts.py::add_envelopes`

The angles θ_i add up around each cycle, which the SOC relaxation leaves out. The hulls are over the
ranges that voltage limits, angle limits and ratings give (`ranges/polar.py::PolarRanges.of`), so
the gain is greatest where those are narrow. A line that has no such range is as in the SOC.
"""

from collections.abc import Callable
from dataclasses import replace

from opfrelax.lifting.bus_injection import BusInjection, lift_voltages
from opfrelax.lifting.cover import Cover, by_links
from opfrelax.lifting.free_voltages import FreeVoltages
from opfrelax.lifting.polar_cuts import add_envelopes
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Builder
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations.formulation import Formulation, alternating, single_phase


def lift(enclosure: Enclosure, cover: Callable[[FreeVoltages], Cover] = by_links) -> BusInjection:
    """Over cliques in place of links, it is at least as tight as both `qc` and `bim-sdp`."""
    return replace(lift_voltages(enclosure, cover), cuts=_envelopes)


def _envelopes(builder: Builder, enclosure: Enclosure) -> None:
    add_envelopes(builder, enclosure.opf, PolarRanges.of(enclosure.opf, from_ratings=True))


def _notes(opf: Opf) -> list[str]:
    return PolarRanges.of(opf, from_ratings=True).notes()


FORMULATION = Formulation("qc", (alternating, single_phase), lift, notes=_notes)
