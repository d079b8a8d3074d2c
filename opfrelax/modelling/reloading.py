"""A relaxation at other loads, without writing its rows again.

On a tree with constant-power wye loads, the loads are only in the constants of the power balance
and in the caps on currents.
"""

from copy import copy
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array, add_by
from opfrelax.lifting.base import CAP_MARGIN
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.problem.linear_distflow import LinearFlowLimits
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure

_WITHOUT_LOADS = ("loss", "cost", "supply", "curtailment", "custom")  # in their own rows


def keep_rows(old: Opf, new: Opf) -> bool:
    """Give an OPF that differs in its loads alone the rows of the old one, if none holds a load."""
    is_linearised = old.modified or any(isinstance(f, LinearFlowLimits) for f in old.limits)
    if is_linearised or old.objective not in _WITHOUT_LOADS:
        return False
    vars(new).update(limits=old.limits, formulated=old.formulated, program=old.program)
    return True


def at_new_loads(relaxed: RelaxedOpf, enclosure: Enclosure) -> RelaxedOpf | None:
    """Return the relaxation of an OPF that differs in its loads alone, if its matrices stay."""
    lifting, caps = relaxed.lifting, slice(relaxed.cut_rows.stop, relaxed.coupling_rows.start)
    if (
        not isinstance(lifting, BranchFlow)
        or relaxed.enclosure.needs_hulls
        or enclosure.needs_hulls
        or caps.stop - caps.start != lifting.capped.sum()
        or not keep_rows(relaxed.enclosure.opf, enclosure.opf)
    ):
        return None
    program = copy(relaxed.program)
    low, high = program.low.copy(), program.high.copy()
    more = (_by_node(enclosure) - _by_node(relaxed.enclosure))[lifting.balance_nodes]
    low[relaxed.balance_rows] -= np.concatenate([more.real, more.imag])
    high[relaxed.balance_rows] = low[relaxed.balance_rows]
    if lifting.capped.any():
        high[caps] = lifting.max_current_squared(enclosure)[lifting.capped] * CAP_MARGIN + 1e-6
    vars(program).update(low=low, high=high)
    return replace(relaxed, enclosure=enclosure).with_program(program)


def _by_node(enclosure: Enclosure) -> Array:
    ports = enclosure.opf.ports
    power = ports.laws.power(np.ones(len(ports.laws)))
    return add_by(ports.plus[ports.loads], power, ports.circuit.nodes.count)
