"""Keeps a relaxation from meeting a limit by burning power in current that does not exist.

Where a current w over its own voltage V lies within r of y, |w − y·V|² ≤ r²·|V|². That is linear in
a block, and caps ℓ at what the block's S and v allow, but for a term in r².
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, adjoint, diagonal, select, sparse
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.problem.program import Expr
from opfrelax.ranges.branch_flow import BranchFlowEquations
from opfrelax.ranges.region import Region

_THINNEST = 3e-3  # of a block's current: a conic solver needs each disc to have an interior


def within(relaxed: RelaxedOpf, equations: BranchFlowEquations, region: Region) -> RelaxedOpf:
    """Add the region's discs and slabs. `relaxed` is on the reduced tree of `equations`."""
    lifting, ranges = relaxed.lifting, region.ranges
    assert isinstance(lifting, BranchFlow)
    entry = equations.place[: len(equations.foot), equations.width :]
    current, voltage = _at_feet(lifting, equations)
    entry = entry[entry >= 0]
    size = np.sqrt(abs(current).power(2).sum(axis=1) / ranges.high[2, entry]).clip(1e-9)
    radius = np.maximum(ranges.radius[entry], _THINNEST * size)
    builder = relaxed.builder.fork()
    deviation = (current - diagonal(ranges.centre[entry]) @ voltage).tocsr()
    outside = builder.square(deviation) - builder.square(voltage) * radius**2
    builder.require(outside, -np.inf, 0, radius * np.maximum(radius, size) * ranges.high[2, entry])
    opf = relaxed.enclosure.opf
    scalars = opf.program.scalars
    x = Expr(select(scalars.atom, builder.atoms), np.zeros(len(scalars.atom)))
    x = Expr.join([x, opf.formulated.source_squared[equations.source_order]])
    for slope, low, high in region.slabs:
        scale = abs(slope[slope != 0]) @ abs(region.box[:, slope != 0]).max(axis=0)
        builder.require(x.mapped(sp.csr_array(slope[None])), low, high, scale)
    return replace(relaxed, builder=builder)


def with_fewer_limits(
    relaxed: RelaxedOpf, equations: BranchFlowEquations, kept: Array
) -> RelaxedOpf:
    """Drop the limits on voltages inside segments, which say little more than those at the ends.

    They are most of the rows, and half of a solver's time. `kept` lists rows that stay regardless.
    """
    opf, program = relaxed.enclosure.opf, relaxed.program
    cluster = equations.norton.cluster[: opf.circuit.nodes.count]
    inner = opf.layout.node(np.flatnonzero(~np.isin(cluster, equations.foot))).sum(axis=0)
    own = opf.program
    is_inner = (abs(own.on_products) @ (abs(own.left) @ inner) > 0) & (own.low < own.high)
    rows = np.setdiff1d(np.flatnonzero(is_inner), kept)
    low, high = program.low.copy(), program.high.copy()
    low[rows], high[rows] = -np.inf, np.inf
    return relaxed.with_program(replace(program, low=low, high=high))


def _at_feet(lifting: BranchFlow, equations: BranchFlowEquations) -> tuple[Sparse, Sparse]:
    """Each of the segments' currents, and its frame, over z."""
    frames, norton, k = equations.frames, equations.norton, equations.width
    block, slot = np.nonzero(equations.has_current[: len(equations.foot)])
    foot, rows = equations.foot[block], np.arange(len(block))[:, None]
    framed = adjoint(frames.from_framed[foot]) @ lifting.segments.current[foot]
    shape = len(block), lifting.basis.shape[1]
    current = sparse(framed[rows[:, 0], slot], rows, lifting.place[block, k:], shape)
    count, node_at = lifting.circuit.nodes.count, np.full((len(norton.tree), k), -1)
    node_at[norton.cluster[:count], norton.slot[:count]] = np.arange(count)
    weights = frames.to_framed[foot, frames.frame[foot, slot]]
    on_nodes = sparse(weights, rows, node_at[foot], (len(block), count))
    return current, (on_nodes @ lifting.basis[lifting.circuit.local_size :][:count]).tocsr()
