"""The quantities that a user has asked a model for, as CVXPY variables.

Each is a variable of its own, tied to the blocks by one constraint. So a power flow can give it a
value, and the user's constraints can be judged on that.
"""

from collections.abc import Callable, Hashable
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import sparse
from opfrelax.modelling.finder import QuantityFinder
from opfrelax.modelling.quantities import Quantities, Quantity, Vector
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.program import Expr
from opfrelax.relaxations.conic import Conic


class QuantityVariables:
    def __init__(self, layout: Layout) -> None:
        self.finder = QuantityFinder(layout)
        self.variables: list[Any] = []
        self.sizes: dict[int, float] = {}  # by a variable's id: the largest that it stands for
        self._expressions: dict[Hashable, Any] = {}
        self._members: list[Quantity] = []

    @property
    def quantities(self) -> Quantities:
        return Quantities(self._members)

    def expression(
        self, key: Hashable, find: Callable[[], list[Quantity]], vector: bool = False
    ) -> Any:
        """One quantity alone is a scalar, unless a `vector` is wanted."""
        if key not in self._expressions:
            parts = find()
            variable = cp.Variable(len(parts) if vector or len(parts) > 1 else ())
            sizes = np.reshape([part.size for part in parts], variable.shape)
            self._expressions[key] = cp.multiply(sizes, variable)
            self.variables.append(variable)
            self.sizes[variable.id] = float(sizes.max())
            self._members += parts
        return self._expressions[key]

    def outer_product(self, key: Hashable, left: Vector, right: Vector) -> Any:
        """left·rightᴴ. If the two are one vector, it is Hermitian, and a triangle is kept."""
        shape, hermitian = (left.rows.shape[0], right.rows.shape[0]), left is right
        i, j = np.triu_indices(shape[0]) if hermitian else np.indices(shape).reshape(2, -1)

        def part(i: Any, j: Any, unit: complex, mirrored: float) -> Any:
            entries = self.expression((key, unit), lambda: left.times(right, i, j, unit), True)
            places = np.array([i * shape[1] + j, np.where(i == j, -1, j * shape[1] + i)])
            signs = [[1.0], [mirrored * hermitian]]
            spread = sparse(signs, places, np.arange(len(i)), (shape[0] * shape[1], len(i)))
            return cp.reshape(spread @ entries, shape, order="C")

        real, is_complex = part(i, j, 1, 1), (i != j) | (not hermitian)
        if not is_complex.any():
            # Complex all the same: CVXPY cannot compile cp.real in a problem that is wholly real.
            return cp.hermitian_wrap(real + 0j)
        matrix = real + 1j * part(i[is_complex], j[is_complex], -1j, -1)
        return cp.hermitian_wrap(matrix) if hermitian else matrix

    def link(self, conic: Conic) -> list[Any]:
        if not self.variables:
            return []
        relaxed, quantities, products = conic.relaxed, self.quantities, None
        if quantities.products:
            sides = (side @ relaxed.lifting.basis for side in quantities.products)
            lifted = relaxed.lifting.blocks.lift(*sides)
            products = Expr(lifted, np.zeros(lifted.shape[0], dtype=complex))
        injection = conic.on_x(relaxed.enclosure.opf.formulated.controls.injection)
        total = quantities.expr(conic.on_x(relaxed.conductor_power), injection, products)
        return [cp.hstack(self.variables) == total.matrix.real @ conic.x + total.constant.real]

    def show(self, flow: Flow | None) -> None:
        """Give the variables their values at a flow, or none."""
        values, start = self.quantities.at(flow) if flow and self.variables else None, 0
        for variable in self.variables:
            place, start = slice(start, start + variable.size), start + variable.size
            variable.value = None if values is None else values[place].reshape(variable.shape)
