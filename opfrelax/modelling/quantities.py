"""The physical quantities that a user can name in a model."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, vstack
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.program import Builder, Expr


@dataclass(frozen=True)
class Quantity:
    """Re(Σ weight·term) over conductor powers, device injections, or products of two rows of y."""

    of: str  # "conductors", "devices" or "products"
    weight: Array
    size: float
    index: Array | None = None
    left: Sparse = None
    right: Sparse = None


@dataclass(frozen=True)
class Vector:
    """Voltages or currents in per unit, as rows of y, and the size to expect of them."""

    rows: Sparse
    size: float

    def times(self, other: "Vector", i: Array, j: Array, unit: complex) -> list[Quantity]:
        """Re(unit·self_i·conj(other_j)), for each pair."""
        weight, size = np.array([unit]), self.size * other.size
        return [
            Quantity("products", weight, size, None, self.rows[[a]], other.rows[[b]])
            for a, b in zip(i, j, strict=True)
        ]


class Quantities:
    """Several of them, to be written or evaluated at once. Each comes out over its `size`."""

    def __init__(self, members: list[Quantity]) -> None:
        self._members = members

    def _gather(self, of: str) -> tuple[list[Quantity], Array, Array]:
        selected = [(k, q) for k, q in enumerate(self._members) if q.of == of]
        group = np.concatenate(
            [np.zeros(0, int), *(np.full(len(q.weight), k) for k, q in selected)]
        )
        weight = np.concatenate([[], *(q.weight / q.size for _, q in selected)])
        return [q for _, q in selected], group, weight

    def _summed(self, of: str, terms: Expr) -> Expr:
        members, group, weight = self._gather(of)
        if of != "products":
            terms = terms[np.concatenate([np.zeros(0, int), *(q.index for q in members)])]
        return (terms * weight).summed(group, len(self._members))

    @cached_property
    def products(self) -> tuple[Sparse, Sparse] | None:
        if not (members := self._gather("products")[0]):
            return None
        return vstack([q.left for q in members]), vstack([q.right for q in members])

    def expr(self, conductor_power: Expr, injection: Expr, products: Expr | None) -> Expr:
        total = self._summed("conductors", conductor_power) + self._summed("devices", injection)
        return total if products is None else total + self._summed("products", products)

    def write(self, builder: Builder, conductor_power: Expr, injection: Expr) -> Expr:
        return self.expr(
            conductor_power, injection, self.products and builder.product(*self.products)
        )

    def at(self, flow: Flow) -> Array:
        y, products = Layout(flow.ports).at(flow), None
        if self.products:
            products = Expr.of((self.products[0] @ y) * np.conj(self.products[1] @ y))
        injection = Expr.of(-flow.port_power[flow.ports.devices])
        return self.expr(Expr.of(flow.conductor_power), injection, products).constant.real
