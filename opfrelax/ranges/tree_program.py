"""An OPF on a tree, with its rows and its objective as linear functions of X = t tᴴ and of x.

x holds the program's scalars, then each source's |V|².
"""

from functools import cached_property

import numpy as np
import scipy.sparse as sp

from opfrelax._arrays import Array, Sparse, sparse, vstack, widen
from opfrelax.circuit.ports import Setpoints
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.ranges.branch_flow import BranchFlowEquations
from opfrelax.ranges.cuts import Cuts


class TreeProgram:
    """`on_products` and `on_x` hold the program's rows, and then its objective."""

    def __init__(self, opf: Opf, equations: BranchFlowEquations | None = None) -> None:
        self.opf, self.equations = opf, equations or BranchFlowEquations(opf)
        program, e = opf.program, self.equations
        injection = opf.formulated.controls.injection
        rows = vstack([program.rows, sp.csr_array(program.cost[None])])
        given = widen(injection.matrix, len(program.cost))
        self.width = len(program.scalars.atom) + len(e.source_rows)
        products, x = self._split(vstack([rows, given]))
        count = rows.shape[0]
        self.on_products, self.on_x = products[:count].real, x[:count].real

        def drawn(power: Sparse) -> Sparse:
            devices = opf.ports.devices
            return -(e.port_p[:, devices] @ power.real + e.port_q[:, devices] @ power.imag)

        sources = len(program.scalars.atom) + np.arange(len(e.source_rows))
        held = sparse(1.0, e.source_rows, sources, (len(e.row_block), self.width))
        # own·X = fed·X + inputs·x + constant + what the loads draw
        self.fed, self.inputs = e.fed + drawn(products[count:]), drawn(x[count:]) + held
        self.constant: Array = drawn(injection.constant)
        self.scale = np.append(program.scalars.scale, np.ones(len(sources)))
        self.curvature = np.append(program.scalars.curvature, np.zeros(len(sources)))

    def _split(self, on_atoms: Sparse) -> tuple[Sparse, Sparse]:
        program, e = self.opf.program, self.equations
        on_products = on_atoms[:, program.product_atom]
        used = np.unique(on_products.indices)
        lifted = e.blocks.lift(
            *((side[used] @ e.basis).tocsr() for side in (program.left, program.right))
        )
        on_x = widen(on_atoms[:, program.scalars.atom], self.width)
        return (on_products[:, used] @ lifted).tocsr(), on_x

    @cached_property
    def is_setpoint(self) -> Array:
        """Which entries of x are. The others only help to write a cost."""
        controls, mask = self.opf.formulated.controls, np.zeros(self.width + 1, dtype=bool)
        mask[controls.p_index] = mask[controls.q_index] = True
        mask[len(self.opf.program.scalars.atom) :] = True
        return mask[:-1]

    @property
    def is_linear(self) -> bool:
        """Whether a linear program can stand for it, once the flows are linearised."""
        return not (self.opf.program.cones or self.curvature[~self.is_setpoint].any())

    @cached_property
    def cone_sides(self) -> Cuts:
        """Half-spaces on x that hold each cone, and bound each of its entries by the others."""
        cones = self.opf.program.cones
        axes = [np.vstack([np.eye(len(s)), -np.eye(len(s))]) for _, s in cones]
        return self._half_spaces(axes)

    def cone_tangents(self, x: Array) -> Cuts:
        """Return half-spaces that hold each cone. If x is outside one, they cut it off."""
        return self._half_spaces(
            [(matrix @ x + constant)[None] for matrix, constant in self._cones]
        )

    @cached_property
    def _cones(self) -> list[tuple[Sparse, Array]]:
        atoms, cones = self.opf.program.scalars.atom, self.opf.program.cones
        return [(widen(s.matrix[:, atoms], self.width), s.constant) for _, s in cones]

    def _half_spaces(self, points: list[Array]) -> Cuts:
        """Return the tangents to each cone towards each of its `points`."""
        rows, limits, cones = [np.zeros((0, self.width))], [np.zeros(0)], self.opf.program.cones
        for (cone, _), (matrix, constant), own in zip(cones, self._cones, points, strict=True):
            normals = np.vstack([cone.tangents(point) for point in own])
            rows.append(-normals @ matrix)
            limits.append(normals @ constant)
        return Cuts(np.vstack(rows), np.concatenate(limits))

    def x_at(self, flow: Flow) -> Array:
        scalars = self.opf.atoms(flow)[self.opf.program.scalars.atom].real
        return np.append(scalars, abs(flow.voltage[self.equations.source_nodes]) ** 2)

    def setpoints(self, x: Array, across_squared: Array) -> Setpoints:
        """A capacitor's entry of x is its kvar, so its set-point depends on |U|² too."""
        opf, count = self.opf, len(self.opf.program.scalars.atom)
        atoms = opf.program.join(np.zeros(len(opf.program.product_atom)), x[:count])
        atoms[opf.formulated.across_squared.matrix.indices] = across_squared
        atoms[opf.formulated.source_squared.matrix.indices[self.equations.source_order]] = x[count:]
        return opf.setpoints(atoms)

    def box(self, highest_squared: Array, most_current: Array) -> Array:
        """[least, most] × x, given the most |U|² across each port and the most that it draws.

        A scalar that is no set-point keeps any open end that it has.
        """
        opf, program, controls = self.opf, self.opf.program, self.opf.formulated.controls
        limits, sources, devices = opf.voltages, self.equations.source_nodes, opf.ports.devices
        low = np.append(program.scalars.low, limits.low[sources] ** 2)
        high = np.append(program.scalars.high, limits.high[sources] ** 2)
        banks = controls.capacitors
        most_kvar = (opf.ports.ranges.q_max - controls.floor) * highest_squared[devices]
        high[controls.q_index[banks]] = most_kvar[banks]
        reach = np.full(self.width, np.inf)
        power = (most_current * np.sqrt(highest_squared))[devices]
        reach[program.discs] = program.radius
        for index in (controls.p_index, controls.q_index):
            reach[index[index >= 0]] = power[index >= 0]
        return np.array([np.maximum(low, -reach), np.minimum(high, reach)])
