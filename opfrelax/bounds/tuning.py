"""Chooses the ports' quadratic forms by optimisation, where the recipe of `PortTerms` is too weak.

Ports that are alike are put in groups. On the small model in which each group's currents move
together, a semidefinite program finds forms that leave K positive, and lie below the ports' rests
but for the least ε. Each port then lowers or raises its group's form to fit its own law.

Nothing here is taken on trust: `bounds/port_graph.py` works out the ε of whatever forms come out,
and `bounds/pieces.py` tests K on the whole circuit.
"""

from collections.abc import Iterator

import numpy as np

from opfrelax import _deadline
from opfrelax._arrays import Array, sparse
from opfrelax.bounds.expansion import Expansion
from opfrelax.bounds.form_program import PAIRS, TWICE, WORTH, FormProgram
from opfrelax.bounds.port_graph import PortGraph
from opfrelax.bounds.port_terms import PortTerms
from opfrelax.powerflow.fixed_point import solve_circuit

_LOAD_GROUPS, _DEVICE_GROUPS = 30, 16
_ANGLES = np.pi * np.linspace(-1, 1, 25) ** 3
_LOAD_SAMPLES, _DEVICE_SAMPLES = 26, 200  # over all the strands of a port, at each angle
_COARSE, _FINE = 8, 96  # intervals along a strand, for the fit and for the proof
_FIT = np.diag([1.0, 0.1, 0, 0])  # a port takes a multiple of this off its group's form
_MULTIPLES = np.sinh(np.linspace(-2.5, 4.5, 29)) / 8
# To try in turn: the ε that one multiple less is worth, and a curvature in ι to add to the devices.
_LADDER = ((1, 0), (2, 0), (4, 0), (4, 0.01), (8, 0.02), (16, 0.05), (32, 0.15), (64, 0.5))
_LOCAL = 0.3  # the least curvature in ι: within a group, little else opposes unequal currents


class Tuned:
    """For one scenario. `scale` is the size to expect of each port's price."""

    def __init__(self, expansion: Expansion, terms: PortTerms, scale: Array) -> None:
        ports, self._graph = terms.laws.flow.ports, PortGraph.of(terms)
        unit, self._weight = ports.size + 0j, scale * ports.size
        unit[ports.loads] *= np.exp(-1j * np.angle(terms.laws.power[ports.loads]))
        groups, total = _groups(terms, scale, unit), self._weight.sum()
        rows, fixed = _small_model(expansion, terms.known_forms, groups, unit, self._weight)
        share = np.array([self._weight[own].sum() for own in groups]) / total
        samples = [
            _samples(self._graph, own, unit, self._weight, own[0] >= len(ports.laws))
            for own in groups
        ]
        forms, moments = FormProgram(rows, fixed / total, share, samples).solve()
        group = np.empty(ports.count, dtype=int)
        for k, own in enumerate(groups):
            group[own] = k
        to_unit = np.tile(np.eye(4), (ports.count, 1, 1))  # from [δ, ι] to [δ, ι/unit]
        to_unit[:, 2:, 2:] = _real(1 / unit[:, None, None])
        self._on_current = to_unit.mT @ np.diag([0, 0, 1.0, 1]) @ to_unit
        self._on_current[ports.loads] = 0
        self._shared = to_unit.mT @ forms[group] @ to_unit
        # By device port: how far its current strays at the relaxed point that limits the bound.
        swing = np.sqrt(moments.diagonal().reshape(2, -1).sum(axis=0))[group] * ports.size
        self.swing: Array = swing[ports.devices]

    def candidates(self) -> Iterator[Array]:
        """Forms to add to the known ones. Each makes K more positive, and has a larger ε."""
        weight = self._weight
        excess = np.array(
            [
                self._graph.sampled_excess(self._less(m), _COARSE)
                for m in _deadline.in_time(_MULTIPLES)
            ]
        )
        for worth, stiffness in _deadline.in_time(_LADDER):
            best = (excess + worth * WORTH * _MULTIPLES[:, None] * weight).argmin(axis=0)
            stiffer = stiffness * weight[:, None, None] * self._on_current
            yield self._less(_MULTIPLES[best, None, None]) + stiffer

    def _less(self, multiple: Array) -> Array:
        return np.asarray(self._weight[:, None, None] * (self._shared - multiple * _FIT))

    def constant(self, forms: Array) -> float:
        """The sum of ε."""
        return float(self._graph.excess(forms, _FINE).sum())


def _real(values: Array) -> Array:
    """Multiplication by the complex matrices of the last two axes, on real then imaginary parts."""
    return np.block([[values.real, -values.imag], [values.imag, values.real]])


def _groups(terms: PortTerms, scale: Array, unit: Array) -> list[Array]:
    """Ports of one phase, with like prices, voltages and laws. The most typical comes first."""
    laws, ports, ((_, slope, _), low, high) = terms.laws, terms.laws.flow.ports, terms.moves
    price, across = terms.price / scale.mean(), laws.flow.across
    of_law = np.array([laws.power, laws.tangent]) / unit.conj()
    both = np.vstack([3 * (across / abs(across)) ** 2, price, of_law])
    edges = laws.edges[:, 1:-1].clip(terms.region.low[:, None], terms.region.high[:, None])
    features = np.vstack([both.real, both.imag, 10 * edges.T, 10 * terms.region.low]).T
    ranges = np.vstack([low, high]) / ports.size[ports.devices]
    own = np.vstack([ranges, slope / scale.mean(), 10 * ports.ranges.susceptance]).T
    devices = np.hstack([features[ports.devices], own])
    weight = scale * ports.size
    loads = _split(features[ports.loads], weight[ports.loads], _LOAD_GROUPS)
    return loads + [
        len(ports.laws) + k for k in _split(devices, weight[ports.devices], _DEVICE_GROUPS)
    ]


def _split(features: Array, weight: Array, count: int) -> list[Array]:
    """Halves the most spread-out group along its widest feature, until there are `count`."""

    def offsets(own: Array) -> Array:
        return np.asarray(features[own] - np.average(features[own], 0, weight[own]))

    groups = [np.arange(len(weight))] if len(weight) else []
    while 0 < len(groups) < count:
        spread = np.array([weight[own] @ offsets(own) ** 2 for own in groups])
        k, axis = np.unravel_index(spread.argmax(), spread.shape)
        above = offsets(groups[k])[:, axis] > 0
        if above.all() or not above.any():
            break
        groups[k : k + 1] = groups[k][above], groups[k][~above]
    return [own[np.argsort((offsets(own) ** 2).sum(axis=1), kind="stable")] for own in groups]


def _small_model(
    expansion: Expansion, known: Array, groups: list[Array], unit: Array, weight: Array
) -> tuple[Array, Array]:
    """With ι = unit·z in each group: its mean [δ, z] from all the z, and the known part of K."""
    flow, members = expansion.flow, np.concatenate(groups)
    group = np.repeat(np.arange(len(groups)), [len(own) for own in groups])
    member = sparse(1.0, members, group, (len(unit), len(groups))).toarray()
    current = member * (unit / flow.across.conj())[:, None]
    state = -solve_circuit(flow.circuit, (flow.ports.drawn_from @ current).T).T
    delta = flow.ports.across @ state / flow.across[:, None]
    form = sum(s * f for s, f in zip(expansion.shares, expansion.forms, strict=True))
    on_ports = np.concatenate([_real(a[:, None]) for a in (delta, member * unit[:, None])], axis=1)
    fixed = _real(state.conj().T @ (form @ state))
    fixed += np.tensordot(on_ports, known @ on_ports, ((0, 1), (0, 1)))
    mean = (member.T * weight) @ delta / (weight @ member)[:, None]
    return np.concatenate([_real(a[:, None]) for a in (mean, np.eye(len(groups)))], axis=1), fixed


def _samples(
    graph: PortGraph, group: Array, unit: Array, weight: Array, is_device: bool
) -> tuple[Array, Array]:
    """matrix·[the form's entries, ε] ≤ the second, at points of the group's first port."""
    port, turn = group[0], np.exp(1j * _ANGLES)
    own = graph.pick(graph.port == port)
    count = np.clip((_DEVICE_SAMPLES if is_device else _LOAD_SAMPLES) // len(own.port), 4, 13)
    u, current, rest = np.hstack([own.at(share) for share in np.linspace(0, 1, count)])[..., None]
    delta, iota = (u * turn - 1).ravel(), ((current * turn - own.origin[0]) / unit[port]).ravel()
    most, slack = rest.real.repeat(len(turn)) / weight[port], np.ones(len(delta))
    matrix = np.column_stack([_on_entries(delta, iota), -slack])
    if len(group) > 1:
        iota = np.exp(1j * np.linspace(0, np.pi, 24, endpoint=False))
        local = np.column_stack([-_on_entries(0 * iota, iota), 0 * iota.real])
        matrix, most = np.vstack([matrix, local]), np.append(most, np.full(len(iota), -_LOCAL))
    return matrix, most


def _on_entries(delta: Array, iota: Array) -> Array:
    x = np.column_stack([delta.real, delta.imag, iota.real, iota.imag])
    return np.asarray(x[:, PAIRS[0]] * x[:, PAIRS[1]] * TWICE)
