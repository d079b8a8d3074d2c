"""The quantities that a user has asked a model for, as CVXPY variables.

Each is a variable of its own, tied to the blocks by one constraint. So a power flow can give it a
value, and the user's constraints can be judged on that.
"""

from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax.modelling.quantities import Names, Quantities, Quantity
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.layout import Layout
from opfrelax.problem.program import Expr
from opfrelax.relaxations.conic import Conic


class Named:
    def __init__(self, layout: Layout) -> None:
        self.names = Names(layout)
        self.variables: list[Any] = []
        self._expressions: dict[tuple[Any, ...], Any] = {}
        self._members: list[Quantity] = []

    @property
    def quantities(self) -> Quantities:
        return Quantities(self._members)

    def expression(self, kind: str, *which: Any) -> Any:
        """`kind` is a method of `Names`, and `which` its arguments."""
        if (key := (kind, *which)) not in self._expressions:
            parts = getattr(self.names, kind)(*which)
            variable = cp.Variable(() if len(parts) == 1 else len(parts))
            sizes = np.reshape([part.size for part in parts], variable.shape)
            self._expressions[key] = cp.multiply(sizes, variable)
            self.variables.append(variable)
            self._members += parts
        return self._expressions[key]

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
