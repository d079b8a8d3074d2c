"""Bounds from the balance of real power, which hold at every tap and on a feeder of any size."""

import math

import scipy.sparse as sp

from opfrelax._arrays import Sparse, sparse_lu
from opfrelax.search.bound import Bound
from opfrelax.search.node import Node, tightener

_ROUNDING = 1e-12  # per unit


@tightener("the balance of power", is_instant=True)
def least_draw(node: Node) -> Bound | None:
    """A passive network loses power, so the sources give at least what the ports draw at least."""
    opf, circuit = node.opf, node.opf.circuit
    if opf.objective not in ("loss", "supply") or opf.terms or node.problem.choices.switches:
        return None
    if not (_absorbs(circuit.z) and _absorbs(circuit.y)):
        return None
    if opf.objective == "loss":
        return Bound(0.0)
    ports, within = opf.ports, node.problem.from_limits_alone
    drawn, _ = ports.laws.span(within.low[ports.loads] ** 2, within.high[ports.loads] ** 2)
    least = float(drawn.real.sum() - ports.ranges.p_max.sum()) * circuit.kva
    return Bound(least) if math.isfinite(least) else None


@tightener("the passivity of the network", is_instant=True)
def no_loss(node: Node) -> Bound | None:
    """Prove a point without loss optimal, as no relative gap can be closed at zero."""
    is_zero = node.best is not None and node.problem.gap_of(node.best.value, 0.0) == 0
    return least_draw.tighten(node) if is_zero and node.opf.objective == "loss" else None


def _absorbs(matrix: Sparse) -> bool:
    """Whether the Hermitian part is positive semidefinite, by the pivots on its diagonal."""
    shifted = sp.csc_array(matrix + matrix.conj().T + _ROUNDING * sp.eye_array(matrix.shape[0]))
    try:
        factors = sparse_lu(shifted, diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return False
    return bool((factors.perm_r == factors.perm_c).all() and (factors.U.diagonal().real > 0).all())
