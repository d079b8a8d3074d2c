"""Every flow on a tree as a linear function of the set-points, give or take a known remainder.

Change each block's coordinates to t′: its first frame ρ, and for each other entry its numerator
less the centre of its range times its denominator. Then X′ = t′t′ᴴ has a first column, t′·conj(ρ),
that is of first order in the ranges, and other entries Δ that are of second order:

    |Δ_ij| ≤ (radius_i·|V_i|)(radius_j·|V_j|),    0 ≤ Δ_ii.

The branch-flow equations are linear in X′, and square in the first columns. So with u = own·X,

    u = T·u + inputs·x + constant + R·e,

exactly, where e holds Δ and what each load's law leaves of its chord. Any product is then linear in
x, but for a multiple of e; and e lies in a box wherever the ranges hold.
"""

from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, diagonal, hstack, select, sparse, vstack, widen
from opfrelax.circuit.factors import Factors
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.blocks import Blocks
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.tree_program import TreeProgram

_ROUNDING = 1e-11  # of the terms of a sum, for the error of the linear solves
# Per unit. An ungrounded system's impedance to ground is under this; terms at a dead node are not.
_LARGEST = 1e8
_AGREES = 1e-6  # of a row's scale
_BATCH = 64  # right-hand sides at a time: more would fall out of the cache


class Functions(NamedTuple):
    """Real functions on_u·u + on_e·e + on_x·x."""

    on_u: Sparse
    on_e: Sparse
    on_x: Sparse

    def picked(self, rows: Array) -> "Functions":
        return Functions(*(part[rows] for part in self))

    def plus(self, other: "Functions") -> "Functions":
        return Functions(*(a + b for a, b in zip(self, other, strict=True)))

    def combined(self, weights: Array | Sparse) -> "Functions":
        """A sum of them for each row of `weights`."""
        return Functions(*(sp.csr_array(weights) @ part for part in self))


class Affine(NamedTuple):
    """Each function lies within `error` of slope·x + offset."""

    slope: Array
    offset: Array
    error: Array


class LinearModel:
    """Raises `numpy.linalg.LinAlgError` or `RuntimeError` at or near a singular point."""

    @classmethod
    def tangent(cls, program: TreeProgram, flow: Flow) -> "LinearModel":
        """At a power flow, where Δ is zero. Leaving it out saves a third of the work."""
        return cls(program, FlowRanges.at(program.equations, flow), with_delta=False)

    def __init__(self, program: TreeProgram, ranges: FlowRanges, with_delta: bool = True) -> None:
        self.program, self.ranges, e = program, ranges, program.equations
        blocks = e.blocks
        self._pivot = e.pivot[blocks.block]
        self._is_pivot = self._pivot == np.arange(e.size)
        centre = np.where(self._is_pivot, 0, ranges.centre)
        self._deviation = (e.numerator - diagonal(centre) @ e.denominator).tocsr()
        to_t = _inverse(blocks, self._deviation)
        frame = (e.denominator @ to_t).tocsr()
        along = frame[np.arange(e.size), self._pivot]
        self._first_order(to_t @ diagonal(np.exp(1j * np.angle(along))), with_delta)
        self._second_order(frame, abs(along))
        self._add_loads()
        self._factors = Factors(self._identity - self._loop)
        self._base = self._factors.solve(program.constant + self._from_e @ self.e_centre)
        sizes = self._from_u.data, self._loop.data, self._base, self.e_half
        if not all(abs(part).max(initial=0) < _LARGEST for part in sizes):
            raise np.linalg.LinAlgError("rounding would swamp the model")
        self._size = abs(self._base) + 1e-3 * max(abs(self._base).max(), 1)
        self.rows = self._functions(program.on_products, program.on_x)

    def _first_order(self, to_t: Sparse, with_delta: bool) -> None:
        """X as `_from_u`·u + `_from_delta`·Δ, block by block."""
        e, blocks = self.program.equations, self.program.equations.blocks
        i, j = (side[blocks.pairs[0] <= blocks.pairs[1]] for side in blocks.pairs)
        real, imaginary, sign = blocks.entry(i, j)
        lifted = blocks.lift(to_t[i], to_t[j])
        order = np.argsort(np.append(real, imaginary[sign != 0]))
        to_products = vstack([lifted.real, lifted.imag[sign != 0]])[order].tocsc()
        to_products.eliminate_zeros()
        self.pairs = np.array([np.append(side, side[sign != 0])[order] for side in (i, j)])
        is_imaginary = (np.arange(len(order)) >= len(real))[order]
        first = self._is_pivot[self.pairs].any(axis=0)
        rest = ~first & with_delta
        self.pairs, self._is_imaginary = self.pairs[:, rest], is_imaginary[rest]
        on_first, on_rest = to_products[:, first].tocsr(), to_products[:, rest].tocsr()
        by_block = np.argsort(e.row_block, kind="stable")
        square = (e.own @ on_first)[by_block]
        inverse = _inverse(Blocks(np.bincount(e.row_block)), square)
        self._from_u = on_first @ inverse @ select(by_block, len(by_block))
        self._from_delta = on_rest - self._from_u @ (e.own @ on_rest)
        self._identity = sp.eye_array(len(by_block))

    def _second_order(self, frame: Sparse, along: Array) -> None:
        """The box of Δ. An entry's denominator turns against ρ by an angle of known sine."""
        ranges, (i, j) = self.ranges, self.pairs
        volts = np.sqrt(ranges.high[2])
        radius, (real, imaginary, _) = ranges.radius * volts, ranges.half * volts
        others = abs(frame) @ (radius * ~self._is_pivot) / np.sqrt(ranges.low[2, self._pivot])
        sine = np.minimum(others / along, 1)
        a, b = np.minimum([real + imaginary * sine, imaginary + real * sine], radius)
        most = np.where(self._is_imaginary, a[i] * b[j] + b[i] * a[j], a[i] * a[j] + b[i] * b[j])
        most = np.minimum(most, radius[i] * radius[j])
        self.e_centre, self.e_half = np.where(i == j, most / 2, 0), np.where(i == j, most / 2, most)

    @cached_property
    def complex_entries(self) -> Array:
        """[real, imaginary] × the entries of Δ that are complex: where their parts are in e."""
        order = np.lexsort([self._is_imaginary, *self.pairs])
        second = np.flatnonzero(self._is_imaginary[order])
        return np.array([order[second - 1], order[second]])

    def _add_loads(self) -> None:
        program, e, ports = self.program, self.program.equations, self.program.opf.ports
        entry = e.port_entry[ports.loads]
        low, high = self.ranges.low[2, entry], self.ranges.high[2, entry]
        slope = np.where(low < high, ports.laws.chord(low, high), ports.laws.power(low, 1))
        self.load_slope, (least, most) = slope, ports.laws.span(low, high, slope)
        p, q = e.port_p[:, ports.loads], e.port_q[:, ports.loads]
        squared = e.blocks.lift(e.denominator[entry], e.denominator[entry]).real
        fed = program.fed + (p @ diagonal(slope.real) + q @ diagonal(slope.imag)) @ squared
        self._loop, self._from_e = fed @ self._from_u, hstack([fed @ self._from_delta, p, q])
        middle, half = (most + least) / 2, (most - least) / 2
        self.e_centre = np.concatenate([self.e_centre, middle.real, middle.imag])
        self.e_half = np.concatenate([self.e_half, half.real, half.imag])
        self._load_entry = np.tile(entry, 2)

    def _functions(self, on_products: Sparse, on_x: Sparse | None = None) -> Functions:
        on_e = widen(on_products @ self._from_delta, len(self.e_half))
        on_x = sp.csr_array((on_e.shape[0], self.program.width)) if on_x is None else on_x
        return Functions((on_products @ self._from_u).tocsr(), on_e, on_x)

    @cached_property
    def quantities(self) -> Functions:
        """For each entry: the two parts of (ratio − centre)·|V|², and |V|². Entries run fastest."""
        e = self.program.equations
        deviation = e.blocks.lift(
            (diagonal(1.0 * ~self._is_pivot) @ self._deviation).tocsr(), e.denominator
        )
        squared = e.blocks.lift(e.denominator, e.denominator)
        return self._functions(vstack([deviation.real, deviation.imag, squared.real]))

    def margins(self, share: float) -> Functions:
        """How far inside each side of its range each of the `quantities` is: low sides, then high.

        A ratio's sides are taken at that share of its half-width, where the new ones are expected.
        The nearer they are, the less is lost in dividing by |V|², which is not known.
        """
        size, own = len(self._pivot), sp.eye_array(3 * len(self._pivot), format="csr")
        reach = share * self.ranges.half[:2].ravel()
        squared = sparse(
            reach, np.arange(2 * size), np.tile(np.arange(2 * size, 3 * size), 2), own.shape
        )
        return self.quantities.combined(vstack([squared + own, squared - own]))

    def narrowed(self, least: Array, share: float) -> FlowRanges:
        """The ranges, given a lower bound on each of the `margins`."""
        old, (above, below) = self.ranges, least.reshape(2, 3, -1)
        is_voltage = np.ones(len(self._pivot), dtype=bool)
        is_voltage[self.program.equations.currents] = False
        same = np.where(is_voltage, self._pivot, np.arange(len(is_voltage)))
        low, high = np.fmax(old.low[2], above[2])[same], np.fmin(old.high[2], -below[2])[same]
        centre, reach = (old.low + old.high)[:2] / 2, share * old.half[:2]
        up, down = (np.minimum(m[:2] / low, m[:2] / np.maximum(high, low)) for m in (above, below))
        return old.within(
            np.vstack([centre - reach + up, low]), np.vstack([centre + reach - down, high])
        )

    def at(self, functions: Functions, x: Array) -> Array:
        """With e at its centre. `x` may have a column for each of several points."""
        base = functions.on_u @ self._base + functions.on_e @ self.e_centre
        moved = functions.on_u @ self._factors.solve(self.program.inputs @ x) + functions.on_x @ x
        value: Array = (base + moved.T).T
        return value

    def setpoints(self, x: Array) -> Setpoints:
        e = self.program.equations
        across = e.denominator[e.port_entry]
        squared = self._functions(e.blocks.lift(across, across).real)
        return self.program.setpoints(x, self.at(squared, x))

    def affine(self, functions: Functions) -> Affine:
        """By one adjoint solve for each."""
        count = functions.on_u.shape[0]
        slope, error = functions.on_x.toarray(), np.empty(count)
        for start in range(0, count, _BATCH):
            batch = slice(start, start + _BATCH)
            adjoint, on_e = self._adjoint(functions.on_u[batch], functions.on_e[batch])
            slope[batch] += (self.program.inputs.T @ adjoint).T
            error[batch] = self.e_half @ abs(on_e)
        offset = functions.on_u @ self._base + functions.on_e @ self.e_centre
        return Affine(slope, offset, error + self._rounding(functions))

    def roughly_affine(self, functions: Functions) -> Affine:
        """By one solve for each entry of x. The errors are those of `least_in_box`."""
        slope, inputs = functions.on_x.toarray(), self.program.inputs.tocsc()
        for start in range(0, inputs.shape[1], _BATCH):
            batch = slice(start, start + _BATCH)
            slope[:, batch] += functions.on_u @ self._factors.solve(inputs[:, batch].toarray())
        offset = functions.on_u @ self._base + functions.on_e @ self.e_centre
        return Affine(slope, offset, self._radius(functions, np.zeros(inputs.shape[1])))

    def on_remainder(self, functions: Functions) -> Array:
        """Functions × e: their slopes, with x held."""
        slopes = np.empty((functions.on_u.shape[0], len(self.e_half)), order="F")
        for start in range(0, len(slopes), _BATCH):
            batch = slice(start, start + _BATCH)
            slopes[batch] = self._adjoint(functions.on_u[batch], functions.on_e[batch])[1].T
        return slopes

    def moved_by_remainder(self, functions: Functions, e: Array) -> Array:
        """Those slopes times each column of `e`, by one solve for each."""
        moved: Array = functions.on_e @ e
        for start in range(0, e.shape[1], _BATCH):
            batch = slice(start, start + _BATCH)
            moved[:, batch] += functions.on_u @ self._factors.solve(self._from_e @ e[:, batch])
        return moved

    def _adjoint(self, on_u: Sparse, on_e: Sparse) -> tuple[Array, Array]:
        adjoint = self._factors.solve(on_u.toarray("F").T, "T")
        return adjoint, self._from_e.T @ adjoint + on_e.toarray("F").T

    def _rounding(self, functions: Functions) -> Array:
        rounding: Array = _ROUNDING * (abs(functions.on_u) @ self._size)
        return rounding

    def least_in_box(self, functions: Functions, box: Array) -> Array:
        """Lower bounds for all x in the box, in O(n)."""
        least: Array = self.at(functions, box.mean(axis=0)) - self._radius(
            functions, (box[1] - box[0]) / 2
        )
        return least

    @cached_property
    def _majorant(self) -> Factors | None:
        """The same system on magnitudes, if a positive solution shows that it contracts."""
        factors = Factors(self._identity - abs(self._loop))
        return factors if (factors.solve(np.ones(len(self._base))) > 0).all() else None

    def _radius(self, functions: Functions, half: Array) -> Array:
        if self._majorant is None:
            return np.full(functions.on_u.shape[0], np.inf)
        swing = self._majorant.solve(
            abs(self.program.inputs) @ half + abs(self._from_e) @ self.e_half
        )
        radius = abs(functions.on_u) @ swing + abs(functions.on_e) @ self.e_half
        total: Array = radius + abs(functions.on_x) @ half + self._rounding(functions)
        return total

    def blame(self, functions: Functions) -> Array:
        """For each of the `quantities`, the part of those functions' error that is due to it."""
        share = self.e_half * abs(self._adjoint(functions.on_u, functions.on_e)[1]).sum(axis=1)
        size, (pairs, loads) = len(self._pivot), np.split(share, [self.pairs.shape[1]])
        by_entry = sum(np.bincount(side, pairs, size) for side in self.pairs) / 2
        half = self.ranges.half[:2]
        weight = half / np.maximum(half.sum(axis=0), 1e-300)
        squared = np.bincount(self._load_entry, loads, size) + 0.1 * by_entry
        return np.concatenate([*(weight * by_entry), squared])


def reproduces(program: TreeProgram, flow: Flow) -> bool:
    """Whether the model at a power flow gives each of the OPF's rows its value there."""
    try:
        model = LinearModel.tangent(program, flow)
    except (np.linalg.LinAlgError, RuntimeError):
        return False
    opf = program.opf
    error = (
        model.at(model.rows, program.x_at(flow))[:-1] - (opf.program.rows @ opf.atoms(flow)).real
    )
    return bool((abs(error) <= _AGREES * opf.program.scale).all())


def _inverse(blocks: Blocks, matrix: Sparse) -> Sparse:
    """Of a block-diagonal matrix."""
    part = np.asarray if np.iscomplexobj(matrix.data) else np.real
    stacks = [(members, np.linalg.inv(part(stack))) for members, stack in blocks.stacks(matrix)]
    return blocks.from_stacks(stacks).tocsr()
