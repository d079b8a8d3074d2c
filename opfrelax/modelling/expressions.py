"""The quantities of a model, as affine CVXPY expressions."""

from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple, TypeAlias

import cvxpy as cp
import numpy as np

from opfrelax.errors import InputError
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.modelling.finder import MissingPhase, QuantityFinder
from opfrelax.modelling.quantities import Quantity
from opfrelax.modelling.quantity_variables import QuantityVariables

End: TypeAlias = Literal["from", "to"]
Which: TypeAlias = str | Iterable[str] | None


class BranchVariables(NamedTuple):
    """In per unit. V_i is at the from end, V_j at the to end, and I is the series current."""

    v: Any  # V_i V_iᴴ
    s: Any  # V_i Iᴴ
    ell: Any  # I Iᴴ
    w: Any  # V_i V_jᴴ


class Expressions:
    """Each quantity takes one name, or a list of them for one vector in that order.

    Without a name, the vector is over all in the network's order, but those that lack the phase.
    """

    method: str
    _named: QuantityVariables
    _finder: QuantityFinder

    @property
    def _lifted(self) -> RelaxedOpf:
        """A relaxation on this circuit, whatever its loads."""
        raise NotImplementedError

    def voltage_squared(self, bus: Which = None, phase: int | None = None) -> Any:
        """|V|² in pu²: a vector over the bus's phases, unless there is one."""
        return self._over("bus", bus, self._finder.voltage_squared, phase)

    def sequence_voltage_squared(
        self, bus: Which = None, sequence: Literal["zero", "positive", "negative"] = "negative"
    ) -> Any:
        """|V₀|², |V₁|² or |V₂|² in pu², at buses with three phases."""
        return self._over("bus", bus, self._finder.sequence_squared, sequence)

    def branch_amps_squared(
        self, branch: Which = None, phase: int | None = None, end: End = "from"
    ) -> Any:
        """|I|² in A²: a vector over the conductors, unless there is one."""
        return self._over("closed branch", branch, self._amps_squared, end, phase)

    def branch_kw(self, branch: Which = None, phase: int | None = None, end: End = "from") -> Any:
        """Into the branch at one end. Every power is a total over phases, unless one is given."""
        return self._over("closed branch", branch, self._finder.branch_power, end, phase, 1)

    def branch_kvar(self, branch: Which = None, phase: int | None = None, end: End = "from") -> Any:
        return self._over("closed branch", branch, self._finder.branch_power, end, phase, -1j)

    def device_kw(self, device: Which = None, phase: int | None = None) -> Any:
        """Injected into the network, so a flexible load's is negative."""
        return self._over("device", device, self._finder.injection, phase, 1)

    def device_kvar(self, device: Which = None, phase: int | None = None) -> Any:
        return self._over("device", device, self._finder.injection, phase, -1j)

    def source_kw(self, source: Which = None, phase: int | None = None) -> Any:
        """Supplied at a source's terminal. Without a name, it is the total."""
        each = self._over("source", source, self._finder.source_power, phase, -1)
        return cp.sum(each) if source is None else each

    def source_kvar(self, source: Which = None, phase: int | None = None) -> Any:
        each = self._over("source", source, self._finder.source_power, phase, 1j)
        return cp.sum(each) if source is None else each

    def loss_kw(self, branch: Which = None) -> Any:
        """In a branch. Without a name, it is the total."""
        if branch is None:
            return self._named.expression(self._finder.loss, lambda: self._finder.loss(None))
        return self._over("closed branch", branch, self._finder.loss)

    def branch_variables(self, name: str) -> BranchVariables:
        """The thesis's v, S, ℓ and W of a branch: complex matrices over its conductors."""
        start, end, current = self._finder.branch_vectors(element := self._with_current(name))
        pairs = (start, start), (start, current), (current, current), (start, end)
        return BranchVariables._make(
            self._named.outer_product((symbol, element), *pair)
            for symbol, pair in zip(BranchVariables._fields, pairs, strict=True)
        )

    def _amps_squared(self, branch: str, end: End, phase: int | None) -> list[Quantity]:
        self._with_current(branch)
        return self._finder.amps_squared(branch, end, phase)

    def _with_current(self, branch: str) -> int:
        element = self._finder.find("closed branch", branch)
        if not self._lifted.lifting.has_current(self._lifted.enclosure.opf.circuit, element):
            raise InputError(
                f"{branch!r} has no impedance, so {self.method} knows its power but not its current"
            )
        return element

    def _over(self, kind: str, which: Which, of: Callable[..., list[Quantity]], *how: Any) -> Any:
        if which is not None and (isinstance(which, str) or not np.iterable(which)):
            return self._named.expression((of, str(which), *how), lambda: of(which, *how))
        names = None if which is None else tuple(map(str, which))

        def gathered() -> list[Quantity]:
            found = []
            for name in self._finder.every(kind) if names is None else names:
                try:
                    found += of(name, *how)
                except MissingPhase:
                    if names is not None:
                        raise
            if not found:
                raise InputError(f"there is no {kind} with that quantity")
            return found

        return self._named.expression((of, names, *how), gathered, vector=True)
