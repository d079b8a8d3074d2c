"""The objective of a program with smooth costs, and its derivatives, over a batch."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, select, widen
from opfrelax.problem.opf import Opf
from opfrelax.problem.program import Expr


class Slopes(NamedTuple):
    value: Array
    on_state: Array
    on_setpoints: Array  # with the state held
    marginal: Array  # the multipliers of the quadratic costs' rows


def setpoint_scalars(opf: Opf) -> Array:
    """The program's scalar behind each entry of x, or -1."""
    return np.concatenate([opf.formulated.controls.p_index, opf.formulated.controls.q_index])


class Objective:
    """One linear term, plus half of each other term's square times its curvature."""

    def __init__(self, opf: Opf) -> None:
        program, formulated = opf.program, opf.formulated
        terms = Expr.join(
            [formulated.builder.objective, *(c.power for c in formulated.quadratic_costs)]
        )
        matrix = widen(terms.matrix, len(program.cost))
        used = np.unique(matrix[:, program.product_atom].indices)
        on_state = opf.layout.from_state[:, : opf.circuit.size]
        self._products = replace(
            program,
            left=program.left[used] @ on_state,
            right=program.right[used] @ on_state,
            product_atom=np.arange(len(used)),
        )
        atom = np.append(program.scalars.atom, -1)[setpoint_scalars(opf)]
        self._on_products: Sparse = matrix[:, program.product_atom[used]]
        self._on_setpoints: Sparse = (matrix @ select(atom, len(program.cost)).T).real
        self._constant = terms.constant.real[:, None]
        self._curvature = np.concatenate([[], *(c.curvature for c in formulated.quadratic_costs)])[
            :, None
        ]

    def at(self, state: Array, x: Array) -> Slopes:
        products = (self._products.left @ state) * np.conj(self._products.right @ state)
        terms = (self._on_products @ products).real + self._on_setpoints @ x + self._constant
        marginal = self._curvature * terms[1:]
        weights = np.vstack([np.ones_like(terms[:1]), marginal])
        return Slopes(
            terms[0] + (marginal * terms[1:]).sum(axis=0) / 2,
            self._products.gradient(self._on_products.T @ weights, state),
            self._on_setpoints.T @ weights,
            marginal,
        )
