"""A true lower bound from any multipliers at all, by weak duality.

The program is: minimise f, with low ≤ g ≤ high. Take any multipliers λ, and let b be a row's `high`
where λ > 0 and its `low` where λ < 0. At a feasible point each λ·(g − b) is at most zero, so

    f  ≥  f + Σ λ·(g − b)  =  constant + Σ (slope·u + ½·curvature·u²) + zᴴ H z.

Here u are the scalars, and z the blocks' vectors. Each part is bounded over a set that holds every
feasible point, so the sum is below the optimum:

    the constant and u    over their boxes and discs, by `bounds/scalars.py::scalar_bound`
    zᴴ H z                block by block, by `lifting/base.py::eigenvalue_bound`; or along a tree,
                          by `bounds/sweep.py::sweep_bound`. The better is kept

Nothing relies on the multipliers being accurate: poor ones give a poor bound, or none. The bound
does rest on the ranges of `ranges/enclosure.py`, and on floating point with an allowance for
rounding. Under "Assumptions", docs/results.md lists what it takes for granted.
"""

import math

import numpy as np

from opfrelax._arrays import Array, Sparse
from opfrelax.bounds.scalars import dual_feasible, scalar_bound, scalar_minimiser
from opfrelax.bounds.sweep import sweep_bound
from opfrelax.lifting.branch_flow import BranchFlow
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.ranges.region import Cut


def dual_bound(
    relaxed: RelaxedOpf, multipliers: Array, voltage: Array, objective: float = 1.0
) -> float:
    """The bound in the objective's units (kW, or cost), or -inf.

    `multipliers` has one entry for each row of the relaxed program. `voltage` is any estimate of
    the node voltages, per unit. With `objective` zero the inequality reads 0 ≥ bound, so a positive
    value proves that there is no feasible point.
    """
    program, lifting, enclosure = relaxed.program, relaxed.lifting, relaxed.enclosure
    if not np.isfinite(multipliers).all():
        return -math.inf
    duals = dual_feasible(program, multipliers, objective)

    def hermitian_and_rest(duals: Array) -> tuple[Sparse, float]:
        weights = program.weights(duals, objective)
        return program.hermitian(weights), scalar_bound(program, duals, weights, objective)

    bounds = []
    if relaxed.coupling_rows != slice(0):
        hermitian, rest = hermitian_and_rest(duals)
        bounds.append(rest + lifting.blockwise_bound(hermitian, enclosure))
    if isinstance(lifting, BranchFlow):  # the sweep finds the best multipliers for these rows
        duals[relaxed.coupling_rows] = duals[enclosure.opf.formulated.source_rows] = 0
        hermitian, rest = hermitian_and_rest(duals)
        bounds.append(rest + sweep_bound(lifting, hermitian, enclosure, voltage))
    return max((bound for bound in bounds if math.isfinite(bound)), default=-math.inf)


def dual_cut(relaxed: RelaxedOpf, multipliers: Array, bound: float) -> Cut:
    """What `dual_bound` threw away to reach `bound`, which must be finite.

    That is each row's slack, and how far each of the OPF's scalars is from its minimiser.
    """
    program, opf = relaxed.program, relaxed.enclosure.opf
    duals = dual_feasible(program, multipliers, 1.0)
    slope = program.weights(duals)[program.scalars.atom].real
    own = slice(len(opf.program.scalars.atom))
    minimiser = scalar_minimiser(program, duals, slope, 1.0)[own]
    tangent = slope[own] + program.scalars.curvature[own] * minimiser
    duals[opf.formulated.source_rows] = 0
    return Cut(bound - tangent @ minimiser, tangent, duals[: len(opf.program.low)])
