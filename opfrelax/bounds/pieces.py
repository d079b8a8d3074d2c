"""Tests in O(n) whether a quadratic form is positive on every state of the linear circuit.

With the sources' voltages held, the state is linear in the ports' currents J. So a form in the
state, the ports' voltages U and J is one dense matrix in J, and Cholesky's method tests it. To keep
that small, the feeder is cut into *pieces* of a few dozen ports. A piece meets the one above it at
a few nodes, where it takes the voltages V and draws Y·V + R·ω. Its variables are

    [V; ω; the rest],    with [ω; the rest] a rotation of its own J and of the ω of those below.

From the leaves up, each piece eliminates the rest, and passes up a form in [V; ω]. A mesh that has
no narrow cut is one piece. Variables are real: each complex number is two, side by side.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
import scipy.sparse as sp
from scipy.linalg.lapack import dpotrf, dtrtri, dtrtrs

from opfrelax._arrays import Array, Sparse, members, sparse_lu
from opfrelax.circuit.ports import Ports
from opfrelax.circuit.topology import Tree

PORTS_A_PIECE = 28  # about where the dense algebra costs as much as the calls that do it
MOST_PORTS_A_PIECE = 800
_WIDEST_CUT = 12  # nodes
_ROUNDING = 1e-11  # of each diagonal entry, taken off before a form is called positive


class _Piece(NamedTuple):
    ports: Array
    kept: int  # the variables of [V; ω]
    forms: Array  # of the state: forms × variables × variables
    on_ports: Array  # ports × [Re U, Im U, Re J, Im J] × variables
    below: list[tuple[int, Array]]  # each piece below, and its [V; ω] from these variables


class _Norton(NamedTuple):
    """What a piece draws from `nodes` of the one above: admittance·V + current·ω."""

    piece: int
    nodes: Array
    admittance: Array
    current: Array


@dataclass(frozen=True)
class Pieces:
    """Each comes after those below it."""

    pieces: list[_Piece]
    port_count: int

    @classmethod
    def of(cls, ports: Ports, hermitians: Sequence[Sparse]) -> Self | None:
        """For sums of the forms xᴴ·hermitian·x. None if a piece is too large or is singular."""
        piece, above = _cut(ports)
        if np.bincount(piece[ports.plus]).max() > MOST_PORTS_A_PIECE:
            return None
        states, own_ports = (members(p, len(above)) for p in (piece, piece[ports.plus]))
        entries = (_entries(m, piece, len(above)) for m in (ports.circuit.matrix, *hermitians))
        scale = np.atleast_2d(ports.size).max(axis=0)
        place = np.zeros(len(piece), dtype=np.int32)
        pieces: list[_Piece] = []
        below: list[list[_Norton]] = [[] for _ in range(len(above) + 1)]
        for k, (own, (equation, *forms)) in enumerate(
            zip(states, zip(*entries, strict=True), strict=True)
        ):
            touched = np.concatenate([ends for part in (equation, *forms) for ends in part[:2]])
            nodes = np.unique(touched[piece[touched] != k])
            if (piece[nodes] != above[k]).any():
                return None
            place[own], place[nodes] = np.arange(len(own)), len(own) + np.arange(len(nodes))
            part = _Part(
                ports, own_ports[k], scale[own_ports[k]], place, len(own), len(nodes), below[k]
            )
            try:
                made, admittance, current = part.reduced(equation, forms)
            except RuntimeError:
                return None
            pieces.append(made)
            below[above[k]].append(_Norton(k, nodes, admittance, current))
        return cls(pieces, ports.count)

    def factor(self, shares: Array, on_ports: Array) -> "Factor | None":
        """Of `shares` of the state's forms, plus a 4 × 4 form a port; None unless positive."""
        passed: list[Array] = []
        steps = []
        for piece in self.pieces:
            k, rows = piece.kept, piece.on_ports
            flat = (4 * len(rows), rows.shape[2])
            form = rows.reshape(flat).T @ (on_ports[piece.ports] @ rows).reshape(flat)
            for share, of_state in zip(shares, piece.forms, strict=True):
                form += share * of_state
            for child, to_child in piece.below:
                form += to_child.T @ passed[child] @ to_child
            diagonal = form.reshape(-1)[:: len(form) + 1]
            diagonal -= _ROUNDING * abs(diagonal)
            lower, cross = form[k:, k:], form[k:, :k]
            if len(lower):
                lower, failed = dpotrf(lower, lower=True)
                if failed or not np.isfinite(lower[-1, -1]):
                    return None
                cross = dtrtrs(lower, cross, lower=True)[0] if k else cross
            passed.append(form[:k, :k] - cross.T @ cross)
            steps.append((lower, cross))
        return Factor(self, steps)


@dataclass(frozen=True, eq=False)
class Factor:
    """The Cholesky factor of a positive form K."""

    of: Pieces
    steps: list[tuple[Array, Array]]

    def spread(self) -> Array:
        """The 4 × 4 block Σ of K⁻¹ at each port: where K ≤ E, (a·[U, J])² ≤ E·aᵀΣa."""
        blocks = np.empty((self.of.port_count, 4, 4))
        given = {len(self.steps) - 1: np.zeros((0, 0))}
        for index in reversed(range(len(self.steps))):
            piece, (lower, cross) = self.of.pieces[index], self.steps[index]
            k, rows, outer = piece.kept, piece.on_ports, given.pop(index)
            inverse = dtrtri(lower, lower=True)[0].T if len(lower) else lower
            follows = np.vstack([np.eye(k), -inverse @ cross])
            whole = follows @ outer @ follows.T
            whole[k:, k:] += inverse @ inverse.T
            left = rows.reshape(4 * len(rows), len(whole)) @ whole
            blocks[piece.ports] = left.reshape(rows.shape) @ rows.swapaxes(1, 2)
            for child, to_child in piece.below:
                given[child] = to_child @ whole @ to_child.T
        return blocks


_Entries = tuple[Array, Array, Array]  # rows, columns, values


@dataclass(frozen=True, eq=False)
class _Part:
    """A piece in the making. `place` numbers its `size` states, then the `width` nodes above."""

    ports: Ports
    own: Array
    scale: Array  # of each own port's current
    place: Array
    size: int
    width: int
    below: list[_Norton]

    def reduced(self, equations: _Entries, forms: list[_Entries]) -> tuple[_Piece, Array, Array]:
        """The piece, and its Y and R."""
        k, ports, place = self.width, self.ports, self.place
        state, drawn = self._responses(*equations)
        turn = np.eye(state.shape[1], dtype=complex)
        if k:
            turn[k:, k:] = np.linalg.qr(drawn[:, k:].conj().T, mode="complete")[0]
        kept = min(2 * k, len(turn))
        dense = np.empty((len(forms), *turn.shape), dtype=complex)
        for form, (rows, cols, values) in zip(dense, forms, strict=True):
            hermitian = _compressed(place[rows], place[cols], values, len(state))
            form[:] = turn.conj().T @ (state.conj().T @ (hermitian @ state)) @ turn
        minus, start = ports.minus[self.own], k + len(self.own)
        across = state[place[ports.plus[self.own]]] - state[place[minus]] * (minus >= 0)[:, None]
        current = self.scale[:, None] * turn[k:start]
        on_ports = _real(np.stack([across @ turn, current], axis=1))
        below = []
        for child in self.below:
            stop = start + child.current.shape[1]
            to_child = np.vstack([state[place[child.nodes]] @ turn, turn[start:stop]])
            below.append((child.piece, _real(to_child)))
            start = stop
        piece = _Piece(self.own, 2 * kept, _real(dense), on_ports, below)
        return piece, drawn[:, :k], drawn @ turn[:, k:kept]

    def _responses(self, row: Array, col: Array, value: Array) -> tuple[Array, Array]:
        """The state, and the current drawn from above, for each of [V; J; the ω below]."""
        n, k, ports, place = self.size, self.width, self.ports, self.place
        row, col, start = place[row], place[col], k + len(self.own)
        columns = start + sum(child.current.shape[1] for child in self.below)
        rhs = np.zeros((n, columns), dtype=complex, order="F")
        down, up = col >= n, row >= n
        rhs[row[down], col[down] - n] = -value[down]
        for ends, sign in ((ports.plus[self.own], -1), (ports.minus[self.own], 1)):
            live = np.flatnonzero(ends >= 0)
            rhs[place[ends[live]], k + live] = sign * self.scale[live]
        inside = ~down & ~up
        parts = [(value[inside], row[inside], col[inside])]
        for child in self.below:
            at, stop = place[child.nodes], start + child.current.shape[1]
            rhs[at, start:stop], start = -child.current, stop
            parts.append((child.admittance.ravel(), at.repeat(len(at)), np.tile(at, len(at))))
        values, rows, cols = map(np.concatenate, zip(*parts, strict=True))
        factors = sparse_lu(_compressed(rows, cols, values, n), relax=1, panel_size=1)
        state = np.vstack([factors.solve(rhs), np.eye(k, columns)])
        return state, (np.eye(k)[:, row[up] - n] * value[up]) @ state[col[up]]


def _compressed(rows: Array, cols: Array, values: Array, size: int) -> Sparse:
    """As from triplets, without SciPy's checks, which cost more than a small piece's algebra."""
    order = np.argsort(cols, kind="stable")
    starts = np.searchsorted(cols[order], np.arange(size + 1)).astype(np.int32)
    return sp.csc_array((values[order], rows[order], starts), (size, size))


def _real(matrix: Array) -> Array:
    """Each complex entry of the last two axes as its 2 × 2 real block."""
    *stack, rows, cols = matrix.shape
    real = np.empty((*stack, rows, 2, cols), dtype=complex)
    np.conj(matrix, out=real[..., 0, :])
    np.multiply(real[..., 0, :], 1j, out=real[..., 1, :])
    return real.view(float).reshape(*stack, 2 * rows, 2 * cols)


def _cut(ports: Ports) -> tuple[Array, Array]:
    """The piece of each entry of the state, and the piece above each piece (-1 for the last)."""
    circuit = ports.circuit
    if ports.count <= 2 * PORTS_A_PIECE:
        return np.zeros(circuit.size, dtype=int), np.array([-1])
    tree = Tree.of(circuit)
    cluster = np.concatenate([tree.node_cluster, tree.element_cluster[circuit.series_element]])
    nodes = np.bincount(tree.node_cluster, minlength=len(tree))
    width, parent = nodes[tree.parent].tolist(), tree.parent.tolist()
    load = np.bincount(cluster[ports.plus], minlength=len(tree)).tolist()
    heads = []
    for c in range(len(tree) - 1, int((tree.parent < 0).sum()) - 1, -1):
        if load[c] >= PORTS_A_PIECE + width[c] and width[c] <= _WIDEST_CUT:
            heads.append(c)
            load[c] = width[c]
        load[parent[c]] += load[c]
    number, piece = {c: k for k, c in enumerate(heads)}, [len(heads)] * (len(tree) + 1)
    for c, up in enumerate(parent):
        piece[c] = number.get(c, piece[up])
    return np.array(piece)[cluster], np.array([*(piece[parent[c]] for c in heads), -1])


def _entries(matrix: Sparse, piece: Array, count: int) -> Iterator[_Entries]:
    """By piece. An entry that joins two belongs to the lower."""
    m = matrix.tocoo()
    for own in members(np.minimum(piece[m.row], piece[m.col]), count):
        yield m.row[own], m.col[own], m.data[own]
