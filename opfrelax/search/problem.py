"""What a job asks of the search, and what tools build (and import) on first use."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Self

import numpy as np

from opfrelax._arrays import Array
from opfrelax.circuit.norton import MOST_CLUSTER_NODES
from opfrelax.circuit.ports import Ranges, Setpoints
from opfrelax.circuit.topology import Tree, find_loop
from opfrelax.errors import ConvergenceError, InputError
from opfrelax.network.model import Network
from opfrelax.network.ties import with_switches
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.choices.choices import Choices
from opfrelax.problem.choices.radiality import Configuration
from opfrelax.problem.choices.steps import between_steps
from opfrelax.problem.choices.taps import with_taps
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.relaxations.settings import Settings
from opfrelax.search.clock import stage

if TYPE_CHECKING:
    from opfrelax.lifting.branch_flow import BranchFlow
    from opfrelax.problem.choices.variables import Variables
    from opfrelax.ranges.tree_program import TreeProgram

_ROUNDING = 1e-11  # of the load: an objective smaller than this is zero
_SHORT_OF_THE_END = 100  # times that: what an interior-point method leaves of a cut that is none


@dataclass(frozen=True, eq=False)
class Problem:
    """An OPF with its terms, and the choices that are still open.

    `parent` is the problem on the same circuit that this one is a part of.
    """

    opf: Opf
    settings: Settings = field(default_factory=Settings)
    choices: Choices = field(default_factory=Choices)
    parent: "Problem | None" = None
    is_relaxed: bool = False  # it serves only for a bound, and its points are not the user's

    @property
    def is_settled(self) -> bool:
        """Whether every choice is made, so that its points are the search's."""
        return not (self.choices or self.is_relaxed)

    def starting_from(self, enclosure: Enclosure) -> Self:
        """Use ranges that the job has found already, and return the problem."""
        vars(self)["enclosure"] = enclosure.for_opf(self.opf)
        return self

    def within(self, ranges: Ranges, start: Setpoints | None = None) -> Self:
        return replace(self, opf=self.opf.within(ranges, start), parent=self)

    def between_steps(self, first: Array, last: Array, start: Setpoints | None = None) -> Self:
        """Return the part in which each switched device is from its first step to its last."""
        ranges, free = between_steps(self.opf.ports, self.choices.switched, first, last)
        return replace(self.within(ranges, start), choices=replace(self.choices, switched=free))

    def at_taps(self, setting: Array) -> Self:
        positions = self.variables.positions(setting)
        if (key := tuple(positions.values())) not in self._latest:
            net = with_taps(self.opf.circuit.net, positions, self.choices.taps)
            self._latest.clear()
            self._latest[key] = self._on(net, replace(self.choices, taps=()), self.opf.ports.ranges)
        return self._latest[key]

    @cached_property
    def _latest(self) -> dict[tuple[float, ...], Self]:
        """The problem at the taps that were last asked for, as compiling one is dear."""
        return {}

    def at(self, setting: Array, start: Setpoints | None = None) -> Self:
        """Return the part with each tap, and then each switched device, on that step."""
        problem = self.at_taps(setting) if self.choices.taps else self
        levels = setting[len(self.choices.taps) :]
        return problem.between_steps(levels, levels, start)

    def at_switches(self, closed: Configuration) -> Self:
        assert self.choices.switches is not None
        states = {name: name in closed for name in self.choices.switches.switches}
        net = with_switches(self.opf.circuit.net, states)
        return self._on(net, replace(self.choices, switches=None), None)

    def on(self, net: Network) -> Self:
        """Return the same problem on that network, which has other taps."""
        return self._on(net, self.choices, None)

    def _on(self, net: Network, choices: Choices, ranges: Ranges | None) -> Self:
        with stage("build"):
            compiled = choices.compile(net)
        ports = replace(compiled.ports, ranges=ranges or compiled.ports.ranges)
        opf = replace(self.opf, ports=ports, voltages=compiled.voltages, terms=compiled.terms)
        opf = replace(opf, at_rest=compiled.at_rest, easing=compiled.easing)
        return replace(self, opf=opf, choices=choices, parent=None)

    @property
    def whole(self) -> "Problem":
        """The problem on this circuit, with every device's full range."""
        return self.parent.whole if self.parent else self

    def contains(self, other: "Problem | None") -> bool:
        return other is not None and (other is self or self.contains(other.parent))

    @cached_property
    def variables(self) -> "Variables":
        from opfrelax.problem.choices.variables import Variables

        return Variables(self.opf, self.choices.taps, self.choices.switched)

    @cached_property
    def radial(self) -> bool:
        return self.parent.radial if self.parent else find_loop(self.opf.circuit) is None

    @property
    def is_feeder(self) -> bool:
        """Whether a local optimum is likely to be found, and proved, without a relaxation."""
        return self.radial or self.opf.circuit.net.kind == "multiphase"

    @property
    def is_single_phase_mesh(self) -> bool:
        return not self.radial and self.opf.circuit.net.kind == "single-phase"

    @cached_property
    def is_tree(self) -> bool:
        """A multiphase feeder with a few loops counts, as a tree of pairs of buses."""
        if self.radial or not self.is_feeder:
            return self.radial
        return bool(np.bincount(Tree.of(self.opf.circuit).node_cluster).max() <= MOST_CLUSTER_NODES)

    @cached_property
    def from_limits_alone(self) -> Enclosure:
        return Enclosure.of(self.opf)

    @property
    def has_enclosure(self) -> bool:
        """Whether it has been needed. Tightening one costs more than most proofs."""
        return "enclosure" in vars(self)

    @cached_property
    def enclosure(self) -> Enclosure:
        from opfrelax.ranges.tightening import enclose, tighten

        with stage("build"):
            if self.parent is None or not self.parent.has_enclosure:
                return enclose(self.opf)
            inherited = self.parent.enclosure.for_opf(self.opf)
            return tighten(inherited) if self.parent.tree_lifting else inherited

    @property
    def ranges_so_far(self) -> Enclosure:
        return self.enclosure if self.has_enclosure else self.from_limits_alone

    @property
    def proves_by_curvature(self) -> bool:
        """Otherwise the sweep of the tree is exact, and is tried alone."""
        return self.from_limits_alone.needs_hulls or not self.radial

    @cached_property
    def tree_lifting(self) -> "BranchFlow | None":
        """The blocks for the sweep of the tree."""
        from opfrelax.lifting.branch_flow import lift_tree

        if self.parent and self.parent.has_enclosure:
            return self.parent.tree_lifting
        with stage("build"):
            try:
                return lift_tree(self.enclosure, reduced=True) if self.is_tree else None
            except InputError:
                if self.radial:
                    raise
                return None

    @cached_property
    def tree_program(self) -> "TreeProgram | None":
        """The equations for the contraction, which needs a tree with voltage limits on it."""
        from opfrelax.ranges.tree_program import TreeProgram

        known = vars(self.parent).get("tree_program") if self.parent else None
        with stage("build"):
            try:
                return TreeProgram(self.opf, known and known.equations) if self.is_tree else None
            except InputError:
                return None

    def gap_of(self, value: float, bound: float) -> float | None:
        """Return the relative gap, or None without a finite bound."""
        if not math.isfinite(bound):
            return None
        load = self.opf.ports.total_size * self.opf.circuit.kva
        noise = _ROUNDING * (self.opf.objective_size or load)
        if self.opf.objective == "cost":
            noise *= self.opf.cost_per_kw
        if self.opf.objective in ("curtailment", "shed"):
            noise *= _SHORT_OF_THE_END
        if max(abs(value), abs(bound)) <= noise:
            return 0.0  # both are zero, as far as the arithmetic can tell
        return (value - bound) / max(abs(value), 1e-3 * noise, 1e-300)

    def flow_at(self, setpoints: Setpoints, start: Array | None = None) -> Flow | None:
        with stage("verify"):
            try:
                return solve_flow(self.opf.ports, self.opf.clipped(setpoints), start)
            except ConvergenceError:
                return None
