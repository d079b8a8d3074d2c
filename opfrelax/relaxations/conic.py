"""A relaxed program as CVXPY objects, built in bulk: sparse maps on one real vector."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select, sparse, vstack, widen
from opfrelax.lifting.relaxed import RelaxedOpf
from opfrelax.problem.blocks import Blocks
from opfrelax.problem.program import Expr
from opfrelax.relaxations.compiled import Readers
from opfrelax.relaxations.solvers import Answer

VARIABLE = "opfrelax_blocks"
_NOISE = 1e-14  # in a scaled row: what is left where terms cancel


@dataclass(frozen=True)
class _Arrays:
    """The program on x, which holds the blocks and then the scalars over their scales."""

    relaxed: RelaxedOpf
    row_scale: Array
    scalar_scale: Array

    @cached_property
    def scalars(self) -> Array:
        return self.relaxed.lifting.blocks.width + np.arange(len(self.scalar_scale))

    @property
    def width(self) -> int:
        return self.relaxed.lifting.blocks.width + len(self.scalar_scale)

    @cached_property
    def to_atoms(self) -> Sparse:
        program, blocks = self.relaxed.program, self.relaxed.lifting.blocks
        products = widen(blocks.lift(program.left, program.right), self.width)
        scalars = diagonal(self.scalar_scale) @ select(self.scalars, self.width)
        order = np.argsort(np.concatenate([program.product_atom, program.scalars.atom]))
        return vstack([products, scalars])[order]

    @cached_property
    def matrix(self) -> Sparse:
        """The program's rows, then a row for each scalar."""
        p = self.relaxed.program
        matrix = (diagonal(1 / self.row_scale) @ p.rows @ self.to_atoms).real
        matrix.data[abs(matrix.data) < _NOISE] = 0
        matrix.eliminate_zeros()
        return vstack([matrix, select(self.scalars, self.width)])

    @cached_property
    def rows(self) -> tuple[Sparse, Array, Array]:
        """low ≤ matrix·x ≤ high."""
        p, scale = self.relaxed.program, np.concatenate([self.row_scale, self.scalar_scale])
        low, high = np.concatenate([p.low, p.scalars.low]), np.concatenate([p.high, p.scalars.high])
        return self.matrix, low / scale, high / scale

    @cached_property
    def kinds(self) -> list[Array]:
        """The equalities, the rows with an upper limit, and those with a lower one."""
        matrix, low, high = self.rows
        needed = (np.diff(matrix.indptr) > 0) | (low > 1e-10) | (high < -1e-10)
        masks = low == high, (low != high) & np.isfinite(high), (low != high) & np.isfinite(low)
        return [np.flatnonzero(mask & needed) for mask in masks]

    @cached_property
    def matrices(self) -> list[Sparse]:
        """A of A x = b, and G of G x ≤ h."""
        matrix, (equal, upper, lower) = self.rows[0], self.kinds
        return [matrix[equal], vstack([matrix[upper], -matrix[lower]])]

    @cached_property
    def sides(self) -> list[Array]:
        """b, h, and the discs' radii."""
        (_, low, high), (equal, upper, lower) = self.rows, self.kinds
        program = self.relaxed.program
        radius = program.radius / self.scalar_scale[program.discs[0]]
        return [low[equal], np.concatenate([high[upper], -low[lower]]), radius]

    @cached_property
    def cost(self) -> Array:
        cost: Array = (self.to_atoms.T @ self.relaxed.program.cost).real
        return cost

    @cached_property
    def curvature(self) -> Array:
        curvature: Array = self.relaxed.program.scalars.curvature * self.scalar_scale**2
        return curvature

    def with_sides_of(self, relaxed: RelaxedOpf) -> "_Arrays | None":
        """Return the arrays of another relaxation, if only its right-hand sides differ."""
        old, new = self.relaxed, _Arrays(relaxed, self.row_scale, self.scalar_scale)
        if relaxed.lifting is not old.lifting or relaxed.program.cones or old.program.cones:
            return None
        if relaxed.program.rows is old.program.rows:
            shared = "to_atoms", "matrix", "cost", "curvature"
            vars(new).update({name: getattr(self, name) for name in shared})
        elif not _same_structure(old, relaxed) or (self.matrix != new.matrix).nnz:
            return None
        vectors = [(*arrays.kinds, arrays.cost, arrays.curvature) for arrays in (self, new)]
        return new if all(map(np.array_equal, *vectors)) else None


def _same_structure(first: RelaxedOpf, second: RelaxedOpf) -> bool:
    return all(map(np.array_equal, _structure(first), _structure(second)))


def _structure(relaxed: RelaxedOpf) -> tuple[Any, ...]:
    p, controls = relaxed.program, relaxed.enclosure.opf.formulated.controls
    scalars = p.scalars.atom, controls.p_index, controls.q_index, controls.floor
    return p.rows.shape, p.offset, p.discs, p.radius, *scalars


class Conic:
    """A relaxation as CVXPY objects, without parameters; see `relaxations/compiled.py`."""

    def __init__(self, relaxed: RelaxedOpf) -> None:
        self._arrays = a = _Arrays(relaxed, relaxed.program.scale, relaxed.program.scalars.scale)
        self.x = x = cp.Variable(a.width, name=VARIABLE)
        self.readers, (b, h, radius) = Readers(), a.sides
        self._equalities = a.matrices[0] @ x == b
        self._inequalities = a.matrices[1] @ x <= h if len(h) else None
        blocks = relaxed.lifting.blocks
        self.constraints = [c for c in (self._equalities, self._inequalities) if c is not None]
        self.constraints += [_block_cone(blocks, places, x) for _, places in blocks.by_size()]
        if len(radius):
            self.constraints.append(cp.SOC(radius, x[a.scalars[relaxed.program.discs]], axis=0))
        self.constraints += [
            cone.constraint(self.on_x(s).matrix.real @ x + s.constant)
            for cone, s in relaxed.program.cones
        ]
        self.objective = cp.sum(self._total(1.0))  # one term, which a user's sum cannot flatten

    def follow(self, relaxed: RelaxedOpf) -> bool:
        """Stand for that relaxation from now on, if only right-hand sides differ. Say if so."""
        if (arrays := self._arrays.with_sides_of(relaxed)) is None:
            return False
        self._arrays = arrays
        for constraint, side in self.sides:  # in place, for whoever holds it
            type(constraint).__init__(
                constraint, constraint.args[0], cp.Constant(side), constraint.id
            )
        self.readers.forget_compiles()
        return True

    @property
    def sides(self) -> list[tuple[Any, Array]]:
        """Each constraint whose right-hand side may change, and what that is now."""
        pairs = zip((self._equalities, self._inequalities), self._arrays.sides[:2], strict=True)
        return [pair for pair in pairs if pair[0] is not None]

    def _total(self, size: float) -> Any:
        """The objective over `size`."""
        a = self._arrays
        total = (a.cost / size) @ self.x + a.relaxed.program.offset / size
        if (curved := np.flatnonzero(a.curvature)).size:
            root = np.sqrt(a.curvature[curved] / (2 * size))
            total += cp.sum_squares(cp.multiply(root, self.x[a.scalars[curved]]))
        return total

    def objective_at_most(self, value: float, size: float) -> Any:
        """A cap on the objective, over `size`, so that its multiplier is `size` times as large."""
        return self._total(size) <= value / size

    @property
    def relaxed(self) -> RelaxedOpf:
        return self._arrays.relaxed

    @property
    def objective_size(self) -> float:
        """What the objective comes to when every variable has its expected size."""
        a, blocks = self._arrays, self.relaxed.lifting.blocks
        places = np.arange(len(blocks.block))
        counted = np.concatenate([blocks.entry(places, places)[0], a.scalars])
        size = max(abs(a.cost[counted]).sum(), abs(a.cost).max()) + a.curvature.sum() / 2
        return (float(size) or 1.0) / self.relaxed.lifting.objective_weight

    def on_x(self, expr: Expr) -> Expr:
        """`expr` over x, in place of the atoms."""
        return Expr(expr.matrix @ self._arrays.to_atoms[: expr.matrix.shape[1]], expr.constant)

    def atoms(self, x: Array) -> Array:
        atoms: Array = self._arrays.to_atoms @ x
        return atoms

    def duals(self, answer: Answer) -> tuple[RelaxedOpf, Array]:
        """The relaxation with each cone as the half-space that its dual picks, and multipliers."""
        assert answer.z is not None
        program, multipliers = self.relaxed.program, self._multipliers(answer)
        if not program.cones:
            return self.relaxed, multipliers
        found = answer.last_cones([cone for cone, _ in program.cones])
        pairs = zip(program.cones, found, strict=True)
        normals = [cone.dual(answer.z[own.rows]) for (cone, _), own in pairs]
        length = np.array([np.linalg.norm(normal) for normal in normals])
        units = [normal / (size or 1) for normal, size in zip(normals, length, strict=True)]
        relaxed = self.relaxed.with_program(program.with_half_spaces(units))
        return relaxed, np.append(multipliers, -length)

    def _multipliers(self, answer: Answer) -> Array:
        assert answer.z is not None
        a, (equal, upper, lower) = self._arrays, self._arrays.kinds
        y = np.zeros(len(a.rows[1]))
        y[equal] = answer.z[answer.rows(self._equalities)]
        if self._inequalities is not None:
            z = answer.z[answer.rows(self._inequalities)]
            y[upper] += z[: len(upper)]
            y[lower] -= z[len(upper) :]
        multipliers: Array = y[: len(a.row_scale)] / a.row_scale
        return multipliers


def _block_cone(blocks: Blocks, places: Array, x: Any) -> Any:
    """X ⪰ 0 for all the blocks of a size. `places` is blocks × size: their indices in z."""
    count, size = places.shape
    real, imaginary, sign = blocks.entry(
        *np.broadcast_arrays(places[:, :, None], places[:, None, :])
    )

    def mapped(values: Any, columns: Array) -> Any:
        rows = np.arange(columns.size).reshape(columns.shape)
        return sparse(values, rows, columns, (columns.size, x.size)) @ x

    if size == 1:
        return mapped(1.0, real) >= 0
    if size == 2:  # |X₀₁|² ≤ X₀₀·X₁₁ is a second-order cone
        first, last = mapped(1.0, real[:, 0, 0]), mapped(1.0, real[:, 1, 1])
        parts = [first - last, mapped(2.0, real[:, 0, 1])]
        parts += [] if blocks.real else [mapped(2.0, imaginary[:, 0, 1])]
        return cp.SOC(first + last, cp.vstack(parts), axis=0)
    columns, values = real, np.ones(real.shape)
    if not blocks.real:  # X ⪰ 0 as [[Re X, −Im X], [Im X, Re X]] ⪰ 0
        columns = np.block([[real, imaginary], [imaginary, real]])
        values = np.block([[values, -sign], [sign, values]])
    shape = columns.shape if count > 1 else columns.shape[1:]
    return cp.PSD(cp.reshape(mapped(values, columns), shape, order="C"))
