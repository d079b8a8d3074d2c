"""The exact branch-flow equations of a tree, as a square system in products.

There is a block for each segment of the tree, and one for each port that is not simply from a
frame to ground. Its vector t holds the voltages at its top, then the Norton currents w at its foot.
With X = t tᴴ, the equations are linear in X and in the ports' powers s:

    own·X = fed·X + port_p·Re s + port_q·Im s + (the sources' |V|²).

Each block has as many rows as t has real entries, less one for the angle that nothing sees. They
say that its top voltages are those at the foot of its parent, and that σ = V·conj(w) at its own
foot is what the ports and blocks there draw.

Each entry of t but the block's first frame has a *ratio*, which no rotation changes: a top voltage
over that first frame, or a current over its own frame. Ranges are kept on those.
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, adjoint, select, sparse, vstack, zeros
from opfrelax.circuit.factors import Factors
from opfrelax.circuit.topology import cut_into_segments
from opfrelax.errors import InputError
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.blocks import Blocks
from opfrelax.problem.opf import Opf
from opfrelax.ranges.frames import Frames


class BranchFlowEquations:
    """Per-block arrays are padded to `width` slots for voltages, then as many for currents.

    Raises `InputError` if the network is no tree, or if a block has no frame.
    """

    def __init__(self, opf: Opf) -> None:
        self.ports, self.frames = opf.ports, Frames.of(opf)
        self.norton, self.width = self.frames.norton, self.frames.norton.width
        self._find_blocks()
        self._find_slots()
        self._sweep()
        self._write_equations()

    def _find_blocks(self) -> None:
        ports, norton, frames, tree = self.ports, self.norton, self.frames, self.norton.tree
        self._at, slot = norton.cluster[ports.plus], norton.slot[ports.plus]
        self._direction = np.eye(self.width)[slot]
        self._direction[ports.minus >= 0, norton.slot[ports.minus[ports.minus >= 0]]] = -1
        simple = (ports.minus < 0) & (frames.is_frame & ~frames.floating)[self._at, slot]
        self._apart = np.flatnonzero(~simple)
        here = np.bincount(self._at, minlength=len(tree))
        self._loaded = tree.below(here) > 0
        is_foot, self._block, self._is_head = cut_into_segments(tree.parent, here, tree.below(here))
        self.foot = np.flatnonzero(is_foot)
        self._head = np.full(len(self.foot), -1)
        self._head[self._block[self._is_head]] = np.flatnonzero(self._is_head)
        top = np.where(self._head < 0, self.foot, tree.parent[self._head])
        self.top = np.append(top, self._at[self._apart])  # the cluster that feeds each block
        self._is_root = np.append(self._head < 0, np.zeros(len(self._apart), dtype=bool))
        self._parent = self._block[self.top]

    def _find_slots(self) -> None:
        norton, frames, tree, first = (
            self.norton,
            self.frames,
            self.norton.tree,
            np.eye(self.width)[0],
        )
        drawn = np.zeros(frames.is_frame.shape, dtype=bool)
        np.logical_or.at(drawn, self._at, self._direction != 0)
        for level in reversed(tree.levels):
            drawn[level] = frames.whole(drawn[level], level)
            above = ((norton.passed[level] != 0) & drawn[level][:, None, :]).any(axis=2)
            np.logical_or.at(drawn, tree.parent[level], above)
        used = np.vstack([norton.used[self._head], self._direction[self._apart] != 0])
        used[self._is_root] = first
        self.has_voltage = frames.with_frames(used, self.top)
        own = drawn[self.foot] & (self._head >= 0)[:, None]
        self.has_current = np.vstack([own, np.tile(first > 0, (len(self._apart), 1))])
        if not frames.is_frame[np.append(self.top, self.foot)].any(axis=1).all():
            raise InputError("a bus has no phase with a lower voltage limit")
        present = np.hstack([self.has_voltage, self.has_current])
        self.place = np.where(present, np.cumsum(present).reshape(present.shape) - 1, -1)
        self.blocks, self.size = Blocks(present.sum(axis=1)), int(present.sum())
        self.first_frame = (self.has_voltage & frames.is_frame[self.top]).argmax(axis=1)
        self.pivot = self.place[np.arange(len(self.top)), self.first_frame]

    def _sweep(self) -> None:
        """Each cluster's state, and its parent's voltages, over its block's t."""
        norton, frames, tree, k = self.norton, self.frames, self.norton.tree, self.width
        identity, segments = np.eye(2 * k, dtype=complex), len(self.foot)
        self._voltage = identity[:k] * self.has_voltage[:, :, None]
        self._current = identity[k:] * self.has_current[:, :, None]
        current = np.zeros((len(tree), k, 2 * k), dtype=complex)
        current[self.foot] = adjoint(frames.to_framed[self.foot]) @ self._current[:segments]
        passes = self._loaded & ~self._is_head & (tree.parent >= 0)
        for level in reversed(tree.levels):
            own = level.start + np.flatnonzero(passes[level])
            current[tree.parent[own]] = norton.passed[own] @ current[own]
        top = frames.from_framed[self.top] @ self._voltage
        self._above, self._state = np.zeros_like(current), -norton.drop @ current
        self._state[tree.parent < 0] = 0
        self._state[tree.parent < 0, 0, 0] = 1
        for level in tree.levels:
            inherited = self._state[tree.parent[level], :k]
            above = np.where(self._is_head[level, None, None], top[self._block[level]], inherited)
            self._above[level] = above * norton.used[level, :, None]
            self._state[level] += norton.through[level] @ self._above[level]
        self._at_foot = frames.to_framed[self.foot] @ self._state[self.foot, :k]
        direction = self._direction[self._apart]
        across = np.tile(direction[:, None, :] @ top[segments:], (1, k, 1))
        own_frame = self._at_foot[np.arange(segments)[:, None], frames.frame[self.foot]]
        self._frame = np.concatenate([own_frame, across])
        handed = [norton.passed[self._head] @ current[self._head]]
        handed += [direction[:, :, None] * self._current[segments:, :1]]
        self._handed = adjoint(frames.from_framed[self.top]) @ np.concatenate(handed)

    def _rows(self, values: Array, block: Array) -> Sparse:
        """Each row of `values`, on its block's entries of t."""
        count = len(block)
        return sparse(values, np.arange(count)[:, None], self.place[block], (count, self.size))

    def _lift(self, left: Array, right: Array, block: Array) -> Sparse:
        return self.blocks.lift(self._rows(left, block), self._rows(right, block))

    @cached_property
    def turn(self) -> Array:
        """Blocks × width: turns each top frame's ratio onto the real axis, without load."""
        no_load = self.unloaded
        first = no_load[np.arange(len(self.top)), self.first_frame, None]
        return np.where(self.frames.is_frame[self.top], np.exp(-1j * np.angle(no_load / first)), 1)

    def _write_equations(self) -> None:
        is_frame = self.has_voltage & self.frames.is_frame[self.top]
        other = self.has_voltage & (np.arange(self.width) != self.first_frame[:, None])
        own, fed, row_block = [], [], []
        for mask, part in ((is_frame, "square"), (other, "imag"), (other & ~is_frame, "real")):
            block, slot = np.nonzero(mask)
            against = slot if part == "square" else self.first_frame[block]
            turn = 1.0 if part == "square" else self.turn[block, slot, None]
            parent, is_fed = self._parent[block], ~self._is_root[block, None]
            ours = self._lift(
                turn * self._voltage[block, slot], self._voltage[block, against], block
            )
            foot = turn * is_fed * self._at_foot[parent, slot], self._at_foot[parent, against]
            theirs = self._lift(*foot, parent)
            own.append(ours.imag if part == "imag" else ours.real)
            fed.append(theirs.imag if part == "imag" else theirs.real)
            row_block.append(block)
        self.source_rows = np.flatnonzero(self._is_root[row_block[0]])
        first_power_row = sum(map(len, row_block))

        block, slot = np.nonzero(self.has_current)
        power = self._lift(self._frame[block, slot], self._current[block, slot], block)
        child, node, entry = self._hand_overs
        frame = self._voltage[child, self.frames.frame[self.top[child], node]]
        to_rows = select(self.currents, self.size)
        drawn = (
            to_rows
            @ select(entry, self.size).T
            @ self._lift(frame, self._handed[child, node], child)
        )
        self.own = vstack([*own, power.real, power.imag])
        self.fed = vstack([*fed, drawn.real, drawn.imag])
        self.row_block = np.concatenate([*row_block, block, block])
        rows = first_power_row + np.searchsorted(self.currents, self.port_entry)
        self.port_p, self.port_q = (
            select(rows + shift, len(self.row_block)).T.tocsr() for shift in (0, len(block))
        )

    @cached_property
    def _hand_overs(self) -> tuple[Array, Array, Array]:
        """(block, top slot, entry of t) wherever a block's current adds to its parent's."""
        entry = self.place[self._parent, self.width :]
        child, node = np.nonzero(self.has_voltage & ~self._is_root[:, None] & (entry >= 0))
        return child, node, entry[child, node]

    @cached_property
    def currents(self) -> Array:
        """The entries of t that are currents."""
        currents: Array = self.place[:, self.width :][self.has_current]
        return currents

    @cached_property
    def port_entry(self) -> Array:
        """The current that each port adds to. That current's frame is the port's voltage."""
        entry: Array = self.place[
            self._block[self._at], self.width + self.norton.slot[self.ports.plus]
        ]
        entry[self._apart] = self.place[len(self.foot) :, self.width]
        return entry

    @cached_property
    def source_order(self) -> Array:
        """The source of each of `source_rows`."""
        return np.argsort(self.norton.cluster[self.ports.circuit.nodes.internal])

    @property
    def source_nodes(self) -> Array:
        nodes: Array = self.ports.circuit.nodes.internal[self.source_order]
        return nodes

    @cached_property
    def numerator(self) -> Sparse:
        """Of each entry's ratio, over t."""
        turn = np.hstack([self.turn, np.ones(self.turn.shape)])[self.place >= 0]
        return sp.diags_array(turn, format="csr")

    @cached_property
    def denominator(self) -> Sparse:
        first = self._voltage[np.arange(len(self.top)), self.first_frame]
        frames = np.concatenate([np.repeat(first[:, None], self.width, axis=1), self._frame], 1)
        return self._rows(frames[self.place >= 0], self.blocks.block)

    @cached_property
    def basis(self) -> Sparse:
        """The OPF's vector y from t. The ports' currents are left out, as no row needs them."""
        ports, circuit, norton = self.ports, self.ports.circuit, self.norton
        node, home = circuit.conductor_node, norton.tree.element_cluster[circuit.conductor_element]
        at, is_above = (home, norton.slot[node]), (norton.cluster[node] != home)[:, None]
        conductors = self._rows(
            np.where(is_above, self._above[at], self._state[at]), self._block[home]
        )
        state = self._rows(self._state[norton.cluster, norton.slot], self._block[norton.cluster])
        voltage, series = state[: circuit.nodes.count], state[circuit.nodes.count :]
        ends = [select(end, circuit.nodes.count) @ voltage for end in (ports.plus, ports.minus)]
        return vstack([conductors, series, voltage, *ends, zeros(ports.count, self.size)])

    @cached_property
    def step(self) -> Sparse:
        """Kirchhoff's laws are t = step·t + (the ports' currents and the sources' voltages)."""
        child, node, entry = self._hand_overs
        up = select(entry, self.size).T @ self._rows(self._handed[child, node], child)
        block, slot = np.nonzero(self.has_voltage & ~self._is_root[:, None])
        at_foot = self._rows(self._at_foot[self._parent[block], slot], self._parent[block])
        return up + select(self.place[block, slot], self.size).T @ at_foot

    @cached_property
    def sweeps(self) -> list[Factors]:
        """The factors of Kirchhoff's laws, and of the same laws on magnitudes."""
        laws = (sp.eye_array(self.size) - part for part in (self.step, abs(self.step)))
        return [Factors(each) for each in laws]

    @property
    def source_entry(self) -> Array:
        """The entries of t that are the voltages of `source_nodes`."""
        return np.asarray(self.pivot[self._is_root])

    def swept(self, port_currents: Array, sources: Array, magnitudes: bool = False) -> Array:
        """t from those currents and source voltages; or bounds on its magnitudes, from theirs."""
        given = np.zeros(self.size, dtype=float if magnitudes else complex)
        np.add.at(given, self.port_entry, port_currents)
        given[self.source_entry] = sources
        t: Array = self.sweeps[magnitudes].solve(given)
        return t

    def on_top(self, t: Array) -> Array:
        """Blocks × width: t's voltages."""
        return np.where(self.has_voltage, t[self.place[:, : self.width]], 0)

    @cached_property
    def unloaded(self) -> Array:
        """The top voltages when no port draws, with every source at 1 pu."""
        return self.on_top(self.swept(np.zeros(self.ports.count), np.ones(self._is_root.sum())))

    def at(self, flow: Flow) -> Array:
        """t at a power flow."""
        return self.swept(flow.port_current, flow.voltage[self.source_nodes])
