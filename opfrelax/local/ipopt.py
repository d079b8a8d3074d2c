"""A local solve by Ipopt, through CasADi, on the derivatives of `Nonlinear`."""

from collections.abc import Callable
from typing import Any

import casadi
import numpy as np
import scipy.sparse as sp

from opfrelax import _deadline
from opfrelax._arrays import Array, Sparse
from opfrelax.errors import SolverFailed
from opfrelax.local.nonlinear import LocalOptimum, Nonlinear
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf

_OPTIONS = {
    "print_level": 0,
    "sb": "yes",
    "tol": 1e-9,
    "constr_viol_tol": 1e-10,
    "acceptable_constr_viol_tol": 1e-8,
    "bound_relax_factor": 0.0,
    "mu_strategy": "adaptive",
    "nlp_scaling_method": "none",
    "max_iter": 300,
}
_OBJECTIVE_SIZE = 1e3
_FAILURES = (
    "Insufficient_Memory",
    "Internal_Error",
    "Invalid_Option",
    "NonIpopt_Exception_Thrown",
    "Unrecoverable_Exception",
)


def minimise(opf: Opf, flow: Flow) -> LocalOptimum:
    """A local optimum near `flow`, or the iterate at which Ipopt or the time gave out."""
    if _deadline.expired():
        return LocalOptimum(flow.setpoints, flow.state, None)
    nlp = Nonlinear(opf)
    start, n, m = nlp.start(flow), nlp.width, len(nlp.low)
    weight = _OBJECTIVE_SIZE / (abs(nlp.objective(start)) or 1.0)
    jacobian, hessian = _patterns(nlp, start)
    dense = casadi.Sparsity.dense

    def objective(x: Array, *_: Array) -> list[Any]:
        return [weight * nlp.objective(x), weight * nlp.gradient(x)]

    def rows(x: Array, *_: Array) -> list[Any]:
        return [nlp.rows(x), jacobian.values(nlp.jacobian(x))]

    def curvature(x: Array, _: Array, factor: Array, multipliers: Array) -> list[Any]:
        return [hessian.values(sp.triu(nlp.hessian(x, multipliers, weight * factor[0])))]

    f = _Callback([n], [dense(1)], lambda x: [weight * nlp.objective(x)])
    g = _Callback([n], [dense(m)], lambda x: [nlp.rows(x)])
    derivatives = {
        "grad_f": _Callback([n, 0], [dense(1), dense(n)], objective),
        "jac_g": _Callback([n, 0], [dense(m), jacobian.sparsity], rows),
        "hess_lag": _Callback([n, 0, 1, m], [hessian.sparsity], curvature),
    }
    x = casadi.MX.sym("x", n)
    quiet = {
        "print_time": False,
        "no_nlp_grad": True,
        "calc_lam_p": False,
        "show_eval_warnings": False,
    }
    stop = _Callback([0] * casadi.nlpsol_n_out(), [dense(1)], lambda *_: [_deadline.expired()])
    options = {**derivatives, **quiet, "iteration_callback": stop, "ipopt": _OPTIONS}
    solver = casadi.nlpsol("opf", "ipopt", {"x": x, "f": f(x), "g": g(x)}, options)
    with np.errstate(all="ignore"), _deadline.holding_interrupts():
        answer = solver(x0=start, lbg=nlp.low, ubg=nlp.high)
    if (status := solver.stats()["return_status"]) in _FAILURES:
        raise SolverFailed("Ipopt", status)
    multipliers = answer["lam_g"].full().ravel() / weight if solver.stats()["success"] else None
    return nlp.optimum(answer["x"].full().ravel(), multipliers)


class _Pattern:
    """A fixed set of entries, in CasADi's column order."""

    def __init__(self, matrix: Sparse) -> None:
        columns = sp.csc_array(matrix)
        columns.sort_indices()
        self.sparsity = casadi.Sparsity(
            *matrix.shape, columns.indptr.tolist(), columns.indices.tolist()
        )
        self._keys = self._keys_of(columns.tocoo())

    @staticmethod
    def _keys_of(entries: Any) -> Array:
        keys: Array = entries.col.astype(np.int64) * entries.shape[0] + entries.row
        return keys

    def values(self, matrix: Sparse) -> Array:
        entries = matrix.tocoo()
        keys = self._keys_of(entries)
        place = np.minimum(np.searchsorted(self._keys, keys), len(self._keys) - 1)
        known = self._keys[place] == keys  # any other entry is rounding, where terms cancel
        return np.bincount(place[known], entries.data[known], len(self._keys))


def _patterns(nlp: Nonlinear, start: Array) -> tuple[_Pattern, _Pattern]:
    """The entries that are not zero at random points, at normal and at extreme voltages."""
    random = np.random.default_rng(0)
    points = [size * (start + 0.01 * random.normal(size=len(start))) for size in (0.3, 0.8, 1, 1.3)]
    jacobian = sum(abs(nlp.jacobian(x)) for x in points)
    hessian = sum(abs(nlp.hessian(x, random.normal(size=len(nlp.low)), 1.0)) for x in points)
    return _Pattern(jacobian), _Pattern(sp.triu(hessian))


class _Callback(casadi.Callback):  # type: ignore[misc]
    """A Python function of vectors that gives the stored entries of its outputs."""

    def __init__(
        self, inputs: list[int], outputs: list[Any], function: Callable[..., list[Any]]
    ) -> None:
        super().__init__()
        self._inputs, self._outputs, self._function = inputs, outputs, function
        self.construct("callback", {})

    def get_n_in(self) -> int:
        return len(self._inputs)

    def get_n_out(self) -> int:
        return len(self._outputs)

    def get_sparsity_in(self, k: int) -> Any:
        return casadi.Sparsity.dense(self._inputs[k])

    def get_sparsity_out(self, k: int) -> Any:
        return self._outputs[k]

    def has_eval_buffer(self) -> bool:
        return True

    def eval_buffer(self, arguments: list[Any], results: list[Any]) -> int:
        vectors = [np.frombuffer(b"" if buffer is None else buffer) for buffer in arguments]
        for buffer, value in zip(results, self._function(*vectors), strict=True):
            if buffer is not None:
                np.frombuffer(buffer)[:] = value
        return 0
