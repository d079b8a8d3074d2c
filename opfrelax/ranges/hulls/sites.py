"""The places at which a tree's linear network meets what is not linear.

A *site* has a phasor U, and an input to the network. The ports come first, and a port's input is
its current. Then come the sources, whose input is their voltage. Last come the *gauges*: voltages
and currents that have a limit, and no input.
"""

from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, select, vstack, widen, zeros
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.limits import MagnitudeLimits
from opfrelax.problem.shedding import Relief
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.hulls.rows import Squares
from opfrelax.ranges.hulls.sectors import Sectors
from opfrelax.ranges.tree_program import TreeProgram

_NEAREST_LIMITS = 8  # gauges for the limits that are nearest to binding, on each side


class Sites:
    """Sites with the same U share a phasor. `phasors` holds the distinct ones, over t."""

    def __init__(self, program: TreeProgram, flow: Flow | None) -> None:
        self.program, self.ports, e = program, program.opf.ports, program.equations
        entries, phasor = np.unique(e.port_entry, return_inverse=True)
        self.port_entries = entries
        gauges, self._gauge_limits = self._gauges(flow)
        self.phasors = vstack([e.denominator[entries], select(e.source_entry, e.size), gauges])
        self.phasor = np.append(phasor, np.arange(len(entries), self.phasors.shape[0]))
        self.entry = np.concatenate([e.port_entry, e.source_entry, np.full(gauges.shape[0], -1)])
        self.sources = slice(self.ports.count, self.ports.count + len(e.source_entry))
        controls, banks = program.opf.formulated.controls, self.ports.ranges.susceptance
        # The entries of x that are each site's p and q. A capacitor's is its kvar, so it has none.
        self.scalar = np.full((2, len(self)), -1)
        self.scalar[:, self.ports.devices] = controls.p_index, np.where(banks, -1, controls.q_index)
        self.relief, self.shed = program.opf.term(Relief), zeros(0, program.width)
        if self.relief:
            self._add_shed(self.relief)
        self.others = np.setdiff1d(np.arange(sum(self.shed.shape) + 1), self.scalar)
        self.squares = Squares.of(program)

    def _add_shed(self, relief: Relief) -> None:
        """Make each relief's set-point the nameplate power that it sheds, as a new entry of x.

        Its hull then follows its load's law, which the program's planes do only roughly.
        """
        opf, width = self.program.opf, self.program.width
        written, atom = opf.formulated.shares[0].matrix, opf.program.scalars.atom
        # Fairness adds its scalar after the shares are written.
        shares = widen(written, max(written.shape[1], atom.max() + 1))[relief.load][:, atom].real
        self.shed = widen(diagonal(abs(relief.laws.nominal)) @ shares, width)
        own = self.ports.devices.start + relief.members
        self.scalar[0, own], self.scalar[1, own] = width + np.arange(len(own)), -1

    def __len__(self) -> int:
        return len(self.entry)

    def _gauges(self, flow: Flow | None) -> tuple[Sparse, Array]:
        """Pick the limits at the ends of ports between two nodes, and those that nearly bind."""
        opf, ports = self.program.opf, self.ports
        families = [family for family in opf.limits if isinstance(family, MagnitudeLimits)]
        linear = vstack([zeros(0, opf.layout.size), *(family.linear for family in families)])
        ends = (np.array([family.low, family.high]) / family.unit for family in families)
        low, high = np.hstack([np.zeros((2, 0)), *ends])

        def touches(nodes: Array) -> Array:
            return np.asarray(abs(linear) @ opf.layout.node(nodes).sum(axis=0) > 0)

        between = ports.minus >= 0
        is_own = touches(ports.plus[~between]) & (np.diff(linear.indptr) == 1)
        picked = touches(np.append(ports.plus[between], ports.minus[between]))
        if flow is not None:
            value = abs(linear @ opf.layout.at(flow))
            for slack in (1 - value / high, np.where(low > 0, (value - low) / high, np.inf)):
                nearest = np.argsort(np.where(is_own, np.inf, slack))[:_NEAREST_LIMITS]
                picked[nearest[np.isfinite(slack[nearest])]] = True
        picked &= ~is_own & np.isfinite(high)
        gauges = linear[picked] @ self.program.equations.basis
        return gauges, np.array([low.clip(0), high])[:, picked]

    def from_limits(self, enclosure: Enclosure) -> Sectors:
        """Return the sectors that the limits alone give. Only the sources' angles are known."""
        opf, e = self.program.opf, self.program.equations
        nodes, count = e.source_nodes, len(self.port_entries)
        low, high = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(low, self.phasor[: self.ports.count], enclosure.low)
        np.minimum.at(high, self.phasor[: self.ports.count], enclosure.high)
        sources = opf.voltages.low[nodes], opf.voltages.high[nodes]
        low, high = np.hstack([[low, high], sources, self._gauge_limits])
        unloaded = e.swept(np.zeros(self.ports.count), opf.circuit.open_circuit[nodes])
        sectors = Sectors.rings(low, high, np.angle(self.phasors @ unloaded))
        sectors.half[self.phasor[self.sources]] = 0
        return sectors

    @cached_property
    def across(self) -> Sparse:
        """Sites × t: their U."""
        return self.phasors[self.phasor]

    @cached_property
    def into(self) -> Sparse:
        """t × sites: where each input enters Kirchhoff's laws."""
        return select(self.entry, self.program.equations.size).T.tocsr()

    def swept(self, inputs: Array, magnitudes: bool = False) -> Array:
        """Return t, from the sites' inputs; or bounds on its magnitudes, from theirs."""
        return np.asarray(self.program.equations.sweeps[magnitudes].solve(self.into @ inputs))

    def slopes(self, functions: Array) -> Array:
        """Sites × functions: the slope in each input, of each row of `functions` times t."""
        adjoint = self.program.equations.sweeps[0].solve(functions.T + 0j, "T")
        return np.asarray(self.into.T @ adjoint)
