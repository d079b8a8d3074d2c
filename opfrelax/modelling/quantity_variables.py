"""The quantities that a user has asked a model for, as CVXPY variables.

Each is a variable of its own, tied to the blocks by one constraint. So a power flow can give it a
value, and the user's constraints can be judged on that.
"""

from collections.abc import Callable, Hashable
from copy import copy
from typing import Any
from weakref import WeakSet

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, Sparse, sparse
from opfrelax.errors import InputError
from opfrelax.modelling.quantities import Quantities, Quantity, Vector
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.controls import Controls
from opfrelax.problem.program import Expr
from opfrelax.relaxations.conic import Conic


class QuantityVariables:
    def __init__(self) -> None:
        self.variables: list[Any] = []
        self.sizes: dict[int, float] = {}  # by a variable's id: the largest that it stands for
        self._expressions: dict[Hashable, Any] = {}
        self._members: list[Quantity] = []
        self.current: WeakSet[Conic] = WeakSet()  # those with the model's latest loads and limits
        self._conic: Conic | None = None  # the latest that was linked
        self._seen: Array | None = None  # its x when last looked at
        self._latest: Flow | tuple[Conic, Array | None] | None = None  # what gave the values

    @property
    def quantities(self) -> Quantities:
        return Quantities(list(self._members))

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
            self._refresh(len(self.variables) - 1)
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

    def link(self, conic: Conic) -> Any:
        """The constraint that ties every quantity to the blocks, those yet to be named included."""
        self.relaxed_point()
        self._conic, self._seen = conic, conic.x.value
        self.current.add(conic)
        return _Link(self, conic)

    def keep_values(self) -> None:
        """Call before an update: a relaxed point goes with the relaxation that it solved."""
        if point := self.relaxed_point():
            self._latest = copy(point[0]), point[1]

    def relaxed_point(self) -> tuple[Conic, Array | None] | None:
        """The blocks, if the latest solve was CVXPY's own. x is None if it found no point."""
        if self._conic is not None and (x := self._conic.x.value) is not self._seen:
            self._seen, self._latest = x, (self._conic, x)
        return self._latest if isinstance(self._latest, tuple) else None

    def solved(self, conic: Conic, linked: int) -> None:
        """CVXPY has solved a problem, compiled when there were only `linked` quantities."""
        self.relaxed_point()
        self._latest = conic, conic.x.value
        ends = np.cumsum([variable.size for variable in self.variables])
        self._refresh(int(np.searchsorted(ends, linked, side="right")))

    def show(self, flow: Flow | None) -> None:
        """Give the variables their values at a flow, or none."""
        self.relaxed_point()
        self._latest = flow
        self._refresh(0)

    def _refresh(self, first: int) -> None:
        """Give the variables from this one on their values in the latest solve."""
        if not (variables := self.variables[first:]):
            return
        ends = np.cumsum([variable.size for variable in variables])
        quantities, values = Quantities(self._members[-ends[-1] :]), None
        if (point := self.relaxed_point()) and point[1] is not None:
            matrix, constant = _on_blocks(quantities, point[0])
            values = matrix @ point[1] + constant
        elif isinstance(self._latest, Flow):
            values = quantities.at(self._latest)
        for variable, end in zip(variables, ends, strict=True):
            place = slice(end - variable.size, end)
            variable.value = None if values is None else values[place].reshape(variable.shape)


def _on_blocks(quantities: Quantities, conic: Conic) -> tuple[Sparse, Array]:
    """The quantities as matrix·x + constant."""
    relaxed, products = conic.relaxed, None
    if quantities.products:
        sides = (side @ relaxed.lifting.basis for side in quantities.products)
        lifted = relaxed.lifting.blocks.lift(*sides)
        products = Expr(lifted, np.zeros(lifted.shape[0], dtype=complex))
    injection = conic.on_x(relaxed.enclosure.opf.formulated.controls.injection)
    total = quantities.expr(conic.on_x(relaxed.conductor_power), injection, products)
    return total.matrix.real, total.constant.real


class _Link(cp.constraints.Zero):  # type: ignore[misc]
    """Its rows are written when CVXPY reads them.

    In `model.problem.constraints + [model.loss_kw() <= 1]`, the list is taken before the quantity
    exists, and a fixed constraint would leave that quantity free.
    """

    def __init__(self, named: QuantityVariables, conic: Conic) -> None:
        self._named, self._conic = named, conic
        self._count = 0  # of the variables that `_args` ties
        self._controls: Controls | None = None  # whose fixed powers are in `_constant`
        self._constant: Array = np.zeros(0)
        super().__init__(cp.Constant(np.zeros(0)))

    @property
    def args(self) -> list[Any]:
        self._conic.readers.add_callers()
        self._write()
        return self._args

    @args.setter
    def args(self, args: list[Any]) -> None:
        self._args = args

    @property
    def sides(self) -> list[tuple[Any, Array]]:
        self._write()
        return [(self, self._constant)] if self._count else []

    def _write(self) -> None:
        variables, conic = self._named.variables, self._conic
        controls = conic.relaxed.enclosure.opf.formulated.controls
        if variables and (self._count < len(variables) or controls is not self._controls):
            matrix, self._constant = _on_blocks(self._named.quantities, conic)
            self._args = [cp.hstack(variables) - (matrix @ conic.x + self._constant)]
            self._count, self._controls = len(variables), controls

    @property
    def id(self) -> int:
        """CVXPY reads it in every solve, even of a problem that it has compiled before."""
        if self._conic not in self._named.current:
            raise InputError(
                "model.update changed more than the right-hand sides of this problem; "
                "make it again from model.problem"
            )
        return int(self.constr_id)

    def copy(self, args: list[Any] | None = None, id_objects: Any = None) -> Any:
        return cp.constraints.Zero(*(args or self.args), self.id)

    def save_dual_value(self, value: Array) -> None:
        self._named.solved(self._conic, np.size(value))
