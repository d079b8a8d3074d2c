"""Overlapping sets of unknowns, each with its own copies of them and its own coordinates."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from opfrelax._arrays import Array, Sparse, adjoint, diagonal, sparse
from opfrelax.problem.blocks import Blocks

Coordinates: TypeAlias = Literal["plain", "flows", "scaled"]


@dataclass(frozen=True)
class StackedSets:
    """Sets of unknowns (free voltages, then two-node ports' currents), stacked."""

    blocks: Blocks
    unknown: Array  # at each place
    count: int  # of unknowns

    @classmethod
    def of(cls, sets: list[list[int]], count: int, real: bool) -> "StackedSets":
        unknown = np.array([u for members in sets for u in sorted(members)], dtype=np.int64)
        return cls(Blocks(np.array([len(s) for s in sets], dtype=np.int64), real), unknown, count)

    def placed(self, rows: Sparse, block: Array) -> Sparse:
        """Functions of the unknowns, each rewritten on its block's copies of them."""
        entries = rows.tocoo()
        keys = self.blocks.block * self.count + self.unknown
        place = np.searchsorted(keys, block[entries.row] * self.count + entries.col)
        return sparse(entries.data, entries.row, place, (rows.shape[0], len(keys)))

    def holding(self, support: Sparse) -> tuple[Array, Array]:
        """The pairs (row, set) where the set holds every unknown that the row has."""
        pattern = (abs(support) > 0) * 1
        member = sparse(1, self.unknown, self.blocks.block, (self.count, len(self.blocks)))
        shared = (pattern @ member).tocoo()
        within = shared.data == pattern.sum(axis=1)[shared.row]
        return shared.row[within], shared.col[within]

    def home(self, support: Sparse) -> Array:
        """The first set that holds each row."""
        home = np.full(support.shape[0], len(self.blocks) - 1)
        np.minimum.at(home, *self.holding(support))
        return home

    def transform(self, small_terms: Sparse, how: Coordinates) -> tuple[Sparse, Sparse]:
        """T and its inverse, such that |z|² ≈ the mean |unknown|² + |the set's small terms|²."""
        if how == "plain":
            return (diagonal(np.ones(len(self.unknown))),) * 2
        row, block = self.holding(small_terms)
        inside = self.placed(small_terms[row], block)
        forward, inverse = [], []
        for members, metric in self.blocks.stacks((inside.conj().T @ inside).tocsr()):
            size = metric.shape[1]
            metric = metric + np.eye(size) / size
            values, axes = np.linalg.eigh(metric.real if self.blocks.real else metric)
            root = np.sqrt(np.maximum(values, 0.5 / size))[:, None, :]
            to_z = adjoint(axes * root)
            if how == "flows":  # triangular: each coordinate is what the ones before it leave
                to_z = np.linalg.qr(to_z[:, :, ::-1]).R[:, ::-1, ::-1]
            forward.append((members, np.linalg.inv(to_z) if how == "flows" else axes / root))
            inverse.append((members, to_z))
        return self.blocks.from_stacks(forward), self.blocks.from_stacks(inverse)
