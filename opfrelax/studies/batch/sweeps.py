"""The power flow and its adjoint over a batch."""

from collections.abc import Callable

import numpy as np

from opfrelax._arrays import Array
from opfrelax.problem.opf import Opf
from opfrelax.ranges.thevenin import Thevenin

_MOST_DENSE_PORTS = 500  # up to here a dense product is quicker than two triangular solves
_MOST_SWEEPS = 80

Drawn = Callable[[Array, int], Array]  # each port's power at v = |U|², or its derivative


class Sweeps:
    """A scenario that does not settle comes back as NaN."""

    def __init__(self, opf: Opf) -> None:
        self.ports, self.factors = opf.ports, opf.circuit.factors
        source = opf.clipped(opf.ports.as_found).source
        self.unloaded = self.factors.solve(opf.circuit.excitation(source))[:, None]
        self.open_circuit = self.ports.across @ self.unloaded
        dense = self.ports.count <= _MOST_DENSE_PORTS
        z = Thevenin.of(opf).impedance if dense else None
        self._impedance = None if z is None else {"N": z, "H": z.conj().T}

    def _solve(self, rhs: Array, trans: str) -> Array:
        solved: Array = self.factors.solve(np.asfortranarray(rhs), trans=trans)
        return solved

    def _drop(self, current: Array, trans: str) -> Array:
        if self._impedance is not None:
            return np.asarray(self._impedance[trans] @ current)
        return np.asarray(self.ports.across @ self._solve(self.ports.drawn_from @ current, trans))

    def flow(self, drawn: Drawn, start: Array, tolerance: Array) -> tuple[Array, Array]:
        """The voltage across each port, and the state."""

        def current(u: Array) -> Array:
            return np.asarray(np.conj(drawn(u.real**2 + u.imag**2, 0) / u))

        u = _settle(lambda u: self.open_circuit - self._drop(current(u), "N"), start, tolerance)
        return u, self.unloaded - self._solve(self.ports.drawn_from @ current(u), "N")

    def adjoint(
        self, drawn: Drawn, u: Array, gradient: Array, start: Array, tolerance: Array
    ) -> Array:
        """As `powerflow.adjoint`, but only across the ports."""
        direct, feedback = -(self.ports.across @ self._solve(gradient, "H")), _feedback(drawn, u)
        tolerance = tolerance * abs(direct).max(axis=0)
        return _settle(lambda nu: direct - self._drop(feedback(nu), "H"), start, tolerance)

    def whole_adjoint(self, drawn: Drawn, u: Array, gradient: Array, nu: Array) -> Array:
        """From the adjoint across the ports, the adjoint of the whole state."""
        return -self._solve(gradient + self.ports.drawn_from @ _feedback(drawn, u)(nu), "H")


def _feedback(drawn: Drawn, u: Array) -> Callable[[Array], Array]:
    v = abs(u) ** 2
    slope = drawn(v, 1)
    turning = np.conj((slope * v - drawn(v, 0)) / u**2)
    return lambda nu: slope * nu + turning * nu.conj()


def _settle(sweep: Callable[[Array], Array], guess: Array, tolerance: Array) -> Array:
    """A column stops at its own tolerance, so that it does not depend on the others."""
    moving = np.ones(guess.shape[1], dtype=bool)
    for _ in range(_MOST_SWEEPS):
        image = np.where(moving, sweep(guess), guess)
        moving = abs(image - guess).max(axis=0) > tolerance
        guess = image
        if not moving.any():
            break
    return np.where(moving, np.nan, guess)
