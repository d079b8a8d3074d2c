"""Algorithms 3 and 4 on a user's own matrices, and how far the result is from a power flow."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from opfrelax._arrays import Array, adjoint, sparse
from opfrelax.errors import InputError
from opfrelax.lifting.recovery import continued
from opfrelax.modelling.own_matrices import matrices
from opfrelax.modelling.per_unit_parts import PerUnitBus, PerUnitDevice, PerUnitLine
from opfrelax.relaxations.maps import bim_to_bfm
from opfrelax.relaxations.rank import eigenvalue_ratio

_STIFF = 1e-3  # pu: a line over which the whole load would drop less is as good as a switch


@dataclass(frozen=True, repr=False)
class Recovered:
    """A point in per unit, listed as the view lists buses and lines."""

    voltages: tuple[Array, ...]
    currents: tuple[Array, ...]  # into each line's bus j
    rank_ratios: Array  # |λ₂/λ₁| of each line's block
    mismatch: float  # the worst, of a node's power, of Ohm's law, or of |V| against v
    exact: bool

    def __repr__(self) -> str:
        figures = f"mismatch={self.mismatch:.3g}, rank ratio={self.rank_ratios.max():.3g}"
        return f"Recovered(exact={self.exact}, {figures})"


class _Relaxed(NamedTuple):
    """A line's V_i Iᴴ and I Iᴴ."""

    s: Array
    ell: Array


@dataclass(frozen=True)
class Recovery:
    buses: Sequence[PerUnitBus]
    lines: Sequence[PerUnitLine]
    devices: Sequence[PerUnitDevice]
    load: float  # the size of the whole
    tolerance: float

    def of(self, v: Any, s: Any, ell: Any, w: Any) -> Recovered:
        if (s is None) != (ell is None) or (s is None) == (w is None):
            raise InputError("recover needs v, s and ell (branch flow), or v and w (bus injection)")
        if not (isinstance(self.tolerance, int | float) and 0 < self.tolerance < 1):
            raise InputError(f"tolerance must be between 0 and 1, not {self.tolerance!r}")
        shapes = [(len(bus.phases),) * 2 for bus in self.buses]
        v = matrices("v", v, [bus.name for bus in self.buses], shapes)
        if not v[0].real.item() > 0:
            raise InputError("v[0] is the source's voltage squared, so it must be positive")
        names = [line.names[0] for line in self.lines]
        whole, square = ([getattr(line, m).T.shape for line in self.lines] for m in "az")
        if w is None:
            ell = matrices("ell", ell, names, square)
        cross = matrices("s" if w is None else "w", s if w is None else w, names, whole, square)
        with np.errstate(all="ignore"):
            found = [
                self._by_flows(v, own, ell) if w is None else self._by_voltages(v, own)
                for own in self._readings(v, cross)
            ]
        return min(found, key=lambda each: each.mismatch)

    def _readings(self, v: list[Array], cross: list[Array]) -> Iterator[list[Array]]:
        """S and W may start with V_i, or as in the thesis with a·V_i. Yield each as the first."""
        pairs = list(zip(self.lines, cross, strict=True))
        if all(m.shape == line.a.T.shape for line, m in pairs):
            yield cross
        if all(m.shape == line.z.shape for line, m in pairs):
            yield [_before_ratio(line.a, v[line.i], m) for line, m in pairs]

    def _outward(self, v: list[Array], step: Any) -> list[Array]:
        """Each bus's voltage, by the first line that reaches it."""
        voltages = {0: np.sqrt(v[0].real[0]) + 0j}
        for k, line in enumerate(self.lines):
            if line.j not in voltages:
                voltages[line.j] = step(k, line, voltages[line.i])
        return [voltages[k] for k in range(len(self.buses))]

    def _by_flows(self, v: list[Array], s: list[Array], ell: list[Array]) -> Recovered:
        """Algorithm 4."""

        def current(k: int, line: PerUnitLine, sending: Array) -> Array:
            return continued(v[line.i], adjoint(s[k]), sending)

        voltages = self._outward(v, lambda k, line, u: line.a @ u - line.z @ current(k, line, u))
        currents = {k: current(k, line, voltages[line.i]) for k, line in enumerate(self.lines)}
        relaxed = dict(enumerate(map(_Relaxed, s, ell)))
        unit = self._size(currents)
        blocks = [
            self._flow_block(line, v[line.i], relaxed[k], currents[k], unit)
            for k, line in enumerate(self.lines)
        ]
        return self._judged(v, relaxed, voltages, currents, blocks)

    def _size(self, currents: dict[int, Array]) -> float:
        """That of the whole load, or of the largest flow where generation makes that larger."""
        return float(max(self.load, *(abs(current).max() for current in currents.values())))

    def _flow_block(
        self, line: PerUnitLine, v: Array, own: _Relaxed, current: Array, unit: float
    ) -> Array:
        """One `unit` of current serves every line, so that an idle line's noise stays small.

        On a switch ℓ costs nothing and does nothing, so a solver leaves it anywhere.
        """
        ell, least = own.ell, np.outer(current, current.conj())
        is_free = line.z.real.diagonal().max() * self.load < _STIFF
        if is_free and abs(line.z @ (ell - least)).max() <= self.tolerance * unit:
            ell = least
        s = own.s / unit
        return np.block([[v, s], [adjoint(s), ell / unit**2]])

    def _by_voltages(self, v: list[Array], w: list[Array]) -> Recovered:
        """Algorithm 3."""
        voltages = self._outward(v, lambda k, line, u: continued(v[line.i], adjoint(w[k]), u))
        relaxed, currents, blocks = {}, {}, []
        for k, line in enumerate(self.lines):
            a, z, start, end = line.a, line.z, v[line.i], v[line.j]
            blocks.append(np.block([[start, w[k]], [adjoint(w[k]), end]]))
            if np.linalg.svd(z, compute_uv=False).min() * self.load > _STIFF:
                s = adjoint(np.linalg.solve(z, a @ start - adjoint(w[k])))
                relaxed[k] = _Relaxed(s, bim_to_bfm(a @ start @ adjoint(a), end, a @ w[k], z)[1])
                currents[k] = np.linalg.solve(z, a @ voltages[line.i] - voltages[line.j])
        return self._judged(v, relaxed, voltages, currents, blocks)

    @cached_property
    def _nodes(self) -> list[Array]:
        sizes = [len(bus.phases) for bus in self.buses]
        return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])

    def _sent(self, v: list[Array], lines: dict[int, _Relaxed]) -> Array:
        """The power that leaves each node, into its load, its shunts and those lines."""
        sent = [b.load + np.diag(m @ adjoint(b.y)) for b, m in zip(self.buses, v, strict=True)]
        for k, (s, ell) in lines.items():
            line = self.lines[k]
            sent[line.i] += np.diag(v[line.i] @ adjoint(line.c) + s @ adjoint(line.d))
            sent[line.j] -= np.diag(line.a @ s - line.z @ ell)
        return np.concatenate(sent)

    def _judged(
        self,
        v: list[Array],
        relaxed: dict[int, _Relaxed],
        voltages: list[Array],
        currents: dict[int, Array],
        blocks: list[Array],
    ) -> Recovered:
        """The devices give what the matrices have them give, and the vectors must agree."""
        sent = self._sent(v, relaxed)
        given, found = self._balancing(sent, voltages, relaxed.keys())
        currents = dict(sorted((currents | found).items()))
        outer = {
            k: _Relaxed(np.outer(voltages[self.lines[k].i], i.conj()), np.outer(i, i.conj()))
            for k, i in currents.items()
        }
        squares = [np.outer(u, u.conj()) for u in voltages]
        unbalanced = (self._sent(squares, outer) - given)[1:]
        unlike = self._sent(squares, {k: outer[k] for k in relaxed}) - sent
        power = abs(np.append(unbalanced, unlike)).max()
        errors = [abs(u) - np.sqrt(abs(m.diagonal())) for u, m in zip(voltages, v, strict=True)]
        errors += [
            line.a @ voltages[line.i] - line.z @ currents[k] - voltages[line.j]
            for k, line in enumerate(self.lines)
        ]
        voltage = abs(np.concatenate(errors)).max()
        return Recovered(
            tuple(voltages),
            tuple(currents.values()),
            np.array([eigenvalue_ratio(block) for block in blocks]),
            float(np.nan_to_num(np.max([power, voltage]), nan=np.inf, posinf=np.inf)),
            bool(power <= self.tolerance * self._size(currents) and voltage <= self.tolerance),
        )

    def _balancing(
        self, sent: Array, voltages: list[Array], known: Any
    ) -> tuple[Array, dict[int, Array]]:
        """What the devices give at each node, and the other lines' currents, to balance `sent`."""
        nodes, fixed, sent = self._nodes, np.zeros(len(sent), dtype=complex), sent.copy()
        columns: list[tuple[Array, Array]] = []  # what one real unknown gives, and at which nodes
        for d in self.devices:
            for unit, low, high in ((1, d.p_min, d.p_max), (1j, d.q_min, d.q_max)):
                if low < high:
                    columns.append((nodes[d.bus], unit * d.at))
                else:
                    fixed[nodes[d.bus]] += unit * low * d.at
        of_devices, stiff = len(columns), [k for k in range(len(self.lines)) if k not in known]
        for line in (self.lines[k] for k in stiff):
            start, end = voltages[line.i], voltages[line.j]
            sent[nodes[line.i]] += start * np.conj(line.c @ start)
            gives = np.vstack([-start[:, None] * line.d.conj(), np.diag(end)])
            both = np.append(nodes[line.i], nodes[line.j])
            columns += [(both, unit * column) for column in gives.T for unit in (1, -1j)]
        x = _least_squares(columns, sent - fixed)
        for (at, gives), amount in zip(columns[:of_devices], x, strict=False):
            fixed[at] += amount * gives
        ends = np.cumsum([len(self.lines[k].z) for k in stiff], dtype=int)
        currents = np.split(x[of_devices:].reshape(-1, 2) @ [1, 1j], ends)
        return fixed, dict(zip(stiff, currents, strict=False))


def _before_ratio(a: Array, v: Array, cross: Array) -> Array:
    """V bᴴ from a·V bᴴ. The phases that a drops are filled in as if v had rank one."""
    inverse = np.linalg.pinv(a, 1e-10)
    guess = continued(a @ v @ adjoint(a), v @ adjoint(a), cross.T).T
    whole: Array = inverse @ cross + guess - inverse @ a @ guess
    return whole


def _least_squares(columns: list[tuple[Array, Array]], wanted: Array) -> Array:
    """Real amounts of the columns that come nearest to `wanted`, but for node 0, the source's."""
    x = np.zeros(len(columns))
    if not columns:
        return x
    rows, values = map(np.concatenate, zip(*columns, strict=True))
    column = np.repeat(np.arange(len(columns)), [len(at) for at, _ in columns])
    matrix = sp.csc_array(sparse(values * (rows > 0) + 0j, rows, column, (len(wanted), len(x))))
    matrix.eliminate_zeros()
    count, group = connected_components(abs(matrix).T @ abs(matrix))
    for own in (np.flatnonzero(group == k) for k in range(count)):
        at = np.unique(matrix[:, own].indices)
        part, side = matrix[:, own][at].toarray(), np.nan_to_num(wanted[at])
        real = np.nan_to_num(np.vstack([part.real, part.imag]))
        x[own] = np.linalg.lstsq(real, np.append(side.real, side.imag), 1e-9)[0]
    return x
