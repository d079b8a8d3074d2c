"""The bound of `bounds.from_prices` over a batch, each scenario's from its own prices.

With constant-power wye loads, the Lagrangian's quadratic form is a fixed linear function of the
multipliers. A scenario changes only the constant that the loads add, the set that the set-points
range over, and how much current each branch can carry.
"""

from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array, Sparse, sparse
from opfrelax.bounds.sweep import sweep_bounds
from opfrelax.circuit.load_laws import LoadLaws
from opfrelax.circuit.ports import Ports
from opfrelax.lifting.branch_flow import BranchFlow, lift_tree
from opfrelax.lifting.relaxed import relax
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.studies.batch.demands import Demands
from opfrelax.studies.batch.objective import setpoint_scalars

_EPS = np.finfo(float).eps


def template_of(opf: Opf) -> Opf:
    """Without loads, and with a variable for every set-point, so that it fits every scenario."""
    ports, r = opf.ports, opf.ports.ranges
    size = ports.size[ports.devices]
    wide = {"p_min": -size, "p_max": size, "q_min": -size, "q_max": size, "s_max": np.inf * size}
    ranges = {name: np.where(r.susceptance, getattr(r, name), v) for name, v in wide.items()}
    laws = LoadLaws.constant(np.zeros(len(ports.laws), dtype=complex))
    return replace(opf, ports=replace(ports, laws=laws, ranges=replace(r, **ranges)))


class Bounds:
    def __init__(self, opf: Opf, template: Opf, unloaded: Array) -> None:
        self.opf, self.formulated = opf, template.formulated
        self.enclosure = Enclosure.of(opf)  # not tightened, for that would depend on the loads
        self.lifting = lift_tree(self.enclosure, reduced=True)
        around = Flow(template.ports, template.ports.as_found, unloaded)
        self.relaxed = relax(self.enclosure.for_opf(template), self.lifting, around)
        self.program = p = self.relaxed.program
        products = self.lifting.blocks.lift(p.left, p.right)
        self._cost = (p.cost[p.product_atom] @ products).real[:, None]
        self._rows = (p.on_products @ products).real.T.tocsr()
        self._to_form = _to_padded(self.lifting)
        # A capacitor's scalar is its power, not its set-point, and keeps the program's range.
        self._scalar = np.where(
            np.tile(opf.ports.ranges.susceptance, 2), -1, setpoint_scalars(template)
        )

    def at(
        self, demands: Demands, ports: list[Ports], prices: Array, marginal: Array, voltage: Array
    ) -> Array:
        """A lower bound for each scenario, or -inf, whatever the nodal `prices` are."""
        lifting, side = self.lifting, 2 * self.lifting.width
        on_balances = np.zeros_like(prices)
        on_balances[lifting.balance_nodes] = prices[lifting.balance_nodes]
        y = self._multipliers(on_balances, marginal)
        form = self._to_form @ (self._cost + self._rows @ y)
        form = np.moveaxis(form.reshape(-1, side, side, len(ports)), 3, 1).copy()
        enclosures = (self.enclosure.for_opf(replace(self.opf, ports=own)) for own in ports)
        largest = np.column_stack(
            [lifting.max_current_squared(enclosure) for enclosure in enclosures]
        )
        bound = sweep_bounds(lifting, form, largest, voltage, self.opf.voltages)
        bound += self._without_blocks(demands, y, on_balances)
        return np.where(np.isfinite(bound), bound, -np.inf)

    def _multipliers(self, prices: Array, marginal: Array) -> Array:
        ports, controls = self.opf.ports, self.formulated.controls
        y, node = (
            np.zeros((len(self.program.low), prices.shape[1])),
            prices[self.lifting.balance_nodes],
        )
        y[self.relaxed.balance_rows] = np.vstack([node.real, node.imag])
        y[controls.capacitor_rows] = prices[ports.plus[ports.devices][controls.capacitors]].imag
        y[controls.capacitor_rows] = y[controls.capacitor_rows].clip(0)
        y[
            [k for c in self.formulated.quadratic_costs for k in range(c.rows.start, c.rows.stop)]
        ] = marginal
        return y

    def _without_blocks(self, demands: Demands, y: Array, prices: Array) -> Array:
        """The constants, and the least over the scalars, less an allowance for rounding."""
        program, u, ports = self.program, self.program.scalars, self.opf.ports
        slope = program.cost[u.atom].real[:, None] + program.on_scalars.T @ y
        low, high, curvature = u.low[:, None], u.high[:, None], u.curvature[:, None]
        best = np.where(slope > 0, low, np.where(slope < 0, high, 0))
        curved = u.curvature > 0
        best[curved] = (-slope[curved] / curvature[curved]).clip(low[curved], high[curved])
        own = self._scalar >= 0
        on_setpoints = np.vstack([slope, np.zeros_like(y[:1])])[self._scalar]
        best[self._scalar[own]] = demands.cheapest(on_setpoints)[own]
        pressed = np.flatnonzero(y.any(axis=1))  # each is an equation, or has only an upper limit
        terms = np.vstack(
            [
                slope * best + curvature * best**2 / 2,
                -y[pressed] * program.high[pressed, None],
                (prices[ports.plus[ports.loads]].conj() * demands.load_power).real,
                np.full(len(demands), program.offset),
            ]
        )
        least: Array = terms.sum(axis=0) - 64 * _EPS * abs(terms).sum(axis=0)
        return least


def _to_padded(lifting: BranchFlow) -> Sparse:
    """From a linear function of the blocks' real vector to the entries of its Hermitian form."""
    blocks, side = lifting.blocks, 2 * lifting.width
    (i, j), slot = blocks.pairs, np.nonzero(lifting.place >= 0)[1]
    real, imaginary, sign = blocks.entry(i, j)
    entry = (blocks.block[i] * side + slot[i]) * side + slot[j]
    shape = (len(blocks) * side**2, blocks.width)
    on_real = sparse(np.where(i == j, 1, 0.5), entry, real, shape)
    return on_real + sparse(0.5j * sign, entry, imaginary, shape)
