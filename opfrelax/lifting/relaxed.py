"""The OPF with its power balance, over a lifting's blocks. Every formulation shares this."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from opfrelax._arrays import Array, diagonal
from opfrelax.lifting.base import Lifting, two_node_ports
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.program import Builder, Expr, Program
from opfrelax.ranges.enclosure import Enclosure

_EXACT = 1e-13  # of a load: an envelope thinner than this is a line
_THINNEST_DISC = 1e-3  # of an admittance: a conic solver needs the disc to have an interior


@dataclass(frozen=True)
class RelaxedOpf:
    enclosure: Enclosure
    lifting: Lifting
    builder: Builder
    conductor_power: Expr
    balance_rows: slice  # real parts, then imaginary parts
    port_rows: slice  # likewise
    disc_rows: slice
    disc_radius: Array
    coupling_rows: slice
    gang_rows: slice = field(default_factory=lambda: slice(0))
    cut_rows: slice = field(default_factory=lambda: slice(0))

    @cached_property
    def program(self) -> Program:
        return self.builder.program()

    def with_program(self, program: Program) -> "RelaxedOpf":
        """`program` has the same atoms, and another objective, other limits or further rows."""
        other = replace(self)
        vars(other)["program"] = program  # in place of the cached property
        return other


def relax(enclosure: Enclosure, lifting: Lifting, around: Flow | None = None) -> RelaxedOpf:
    """Add the power balance, (4.10a) or (4.5a), and put the whole OPF over the blocks.

    At each node, the power into its conductors and its ports sums to zero. Each added row holds at
    every feasible point of the OPF, so this is a relaxation.

    `around` makes the loads' envelopes tangent at that flow, and leaves the blocks uncoupled. That
    form is for the tree sweep, which couples the blocks itself.
    """
    opf = enclosure.opf
    ports, layout, formulated = opf.ports, opf.layout, opf.formulated
    nodes, builder = opf.circuit.nodes.count, formulated.builder.fork()
    conductor_power = lifting.conductor_power(builder, formulated.conductor_power)
    drawn = Expr.join(
        [_load_power(builder, enclosure, around), formulated.controls.injection * -1.0]
    )

    two_node = two_node_ports(enclosure)
    at_plus = builder.product(layout.plus[two_node], layout.port_current[two_node])
    at_minus = builder.product(layout.minus[two_node], layout.port_current[two_node])
    balance = (
        conductor_power.summed(opf.circuit.conductor_node, nodes)
        + drawn.summed(np.where(ports.minus < 0, ports.plus, -1), nodes)
        + at_plus.summed(ports.plus[two_node], nodes)
        - at_minus.summed(ports.minus[two_node], nodes)
    )
    balance_rows = builder.require(
        balance[lifting.balance_nodes].parts(), scale=np.tile(lifting.balance_scale, 2)
    )
    shared = (at_plus - at_minus - drawn[two_node]).parts()
    port_rows = builder.require(shared, scale=np.tile(opf.ports.size[two_node], 2))
    disc_rows, radius = _admittance_discs(builder, enclosure, around)
    gang_rows = _ganged_capacitors(builder, enclosure)
    first_cut = builder.row_count
    lifting.add_cuts(builder, enclosure)
    cut_rows = slice(first_cut, builder.row_count)

    builder = builder.fork(lifting.basis)
    coupling = slice(0) if around else lifting.constrain(builder, enclosure)
    rows = (balance_rows, port_rows, disc_rows)
    return RelaxedOpf(
        enclosure, lifting, builder, conductor_power, *rows, radius, coupling, gang_rows, cut_rows
    )


def _load_power(builder: Builder, enclosure: Enclosure, around: Flow | None) -> Expr:
    """A load's curve over its range of v lies in a parallelogram: slope·v plus a box."""
    opf = enclosure.opf
    laws, loads = opf.ports.laws, opf.ports.loads
    low, high = enclosure.low[loads] ** 2, enclosure.high[loads] ** 2
    if around is None:
        slope = laws.chord(low, high)
    else:
        slope = laws.power(abs(around.across[loads]) ** 2, derivative=1)
    least, most = laws.span(low, high, slope)
    power: Expr = opf.formulated.across_squared[loads] * slope + (least + most) / 2
    for part, unit in ((np.real, 1), (np.imag, 1j)):
        half = part(most - least) / 2
        has_width = 1.0 * (half > _EXACT * opf.ports.size[loads])
        power += builder.between(-has_width, has_width, 1.0)[0] * (half * unit)
    return power


def _ganged_capacitors(builder: Builder, enclosure: Enclosure) -> slice:
    opf, devices = enclosure.opf, enclosure.opf.ports.devices
    if not len(opf.gangs.followers):
        return slice(0)
    q, v = opf.formulated.controls.injection.imag(), opf.formulated.across_squared[devices]
    low, high = enclosure.low[devices] ** 2, enclosure.high[devices] ** 2
    return opf.gangs.add_envelopes(builder, opf.ports.ranges, q, v, low, high)


def _admittance_discs(
    builder: Builder, enclosure: Enclosure, around: Flow | None
) -> tuple[slice, Array]:
    """|J − y₀U|² ≤ r²|U|², which holds since J/U lies within r of y₀, and is linear in a block.

    Without it a delta load could split its power between phases at will.
    """
    opf, two_node = enclosure.opf, two_node_ports(enclosure)
    centre, radius = (values[two_node] for values in enclosure.admittance_disc)
    if around is not None:
        actual = (around.port_current / around.across)[two_node]
        centre, radius = actual, radius + abs(actual - centre)
    size = opf.ports.size[two_node] / enclosure.high[two_node] ** 2
    finite, thinnest = np.isfinite(radius), 1e-8 if around else _THINNEST_DISC
    radius = np.where(finite, np.maximum(radius, thinnest * size), size)
    deviation = opf.layout.port_current[two_node] - diagonal(centre) @ opf.layout.across[two_node]
    outside = builder.square(deviation) - opf.formulated.across_squared[two_node] * radius**2
    return builder.require(outside, -np.inf, np.where(finite, 0, np.inf), radius**2), radius
