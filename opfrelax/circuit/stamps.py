"""Every passive component as one kind of linear element, in volts, amps and ohms.

With V the voltages of its conductors and I its series currents, an element obeys

    N V = Z I,    and draws    Nᴴ I + Y V    through its conductors.

Unlike a primitive admittance this holds for zero impedance, and it gives losses and the voltage of
an ungrounded winding without subtracting large numbers.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache
from itertools import chain, combinations
from typing import Any

import numpy as np

from opfrelax._arrays import Array, adjoint
from opfrelax.network.components import (
    Branch,
    Bus,
    Line,
    Matrix,
    Nodes,
    Regulator,
    Shunt,
    Source,
    Transformer,
    TwoPort,
)
from opfrelax.network.wiring import coils, series_nodes

Passive = Branch | Shunt | Source
Terminal = tuple[str, Nodes]  # a bus, and the node of each conductor
INTERNAL = -1  # the node number of the voltage behind a source's impedance


@dataclass(frozen=True, eq=False)
class Stamps:
    """Elements of one shape, stacked. `members` are their places in the list that was stamped."""

    members: list[int]
    terminals: list[Terminal]  # end after end, element after element
    end: Array  # for each conductor of one element: 0 at the from end, 1 at the to end, ...
    n: Array
    z: Array
    y: Array

    @property
    def conductors(self) -> list[tuple[str, int]]:
        return [(bus, node) for bus, nodes in self.terminals for node in nodes]

    def primitive(self) -> Array:
        """The primitive admittances. The impedances must not be zero."""
        return self.y + adjoint(self.n) @ np.linalg.solve(self.z, self.n)


def stamp(parts: Sequence[Passive], buses: Mapping[str, Bus], multiphase: bool) -> list[Stamps]:
    groups: dict[tuple[Any, ...], tuple[list[int], list[Terminal]]] = defaultdict(lambda: ([], []))
    for index, part in enumerate(parts):
        shape, ends = _shape_and_ends(part, buses)
        members, terminals = groups[shape]
        members.append(index)
        terminals += ends
    stamps = []
    for (kind, *_), (members, terminals) in groups.items():
        group: list[Any] = [parts[index] for index in members]
        sizes = [len(nodes) for _, nodes in terminals[: len(terminals) // len(members)]]
        if issubclass(kind, Transformer):
            matrices = _transformers(group, sizes[0] // 2, multiphase)
        elif issubclass(kind, Source):
            matrices = _sources(group, buses, sizes[1])
        elif issubclass(kind, Shunt | TwoPort):
            matrices = _admittances(group, sum(sizes))
        else:
            matrices = _lines(group, sizes[0])
        stamps.append(Stamps(members, terminals, np.repeat(range(len(sizes)), sizes), *matrices))
    return stamps


def _shape_and_ends(
    part: Passive, buses: Mapping[str, Bus]
) -> tuple[tuple[Any, ...], list[Terminal]]:
    """Parts of one shape can be stacked."""
    ends: list[Terminal]
    if isinstance(part, Transformer):
        ends = [(w.bus, sum(coils(w, buses[w.bus]), ())) for w in part.windings]
        return (type(part), len(ends), len(ends[0][1])), ends
    if isinstance(part, Source):
        nodes = (*(part.phases or buses[part.bus].phases), *(part.returns or ()))
        shape = type(part), len(nodes), part.returns is None, part.grounded, part.amps is None
        return shape, [(part.name, (INTERNAL,)), (part.bus, nodes)]
    if isinstance(part, Shunt):
        own = part.nodes or buses[part.bus].phases
        return (type(part), len(own)), [(part.bus, own)]
    start, end = series_nodes(part, buses)
    return (type(part), len(start), len(end)), [(part.from_bus, start), (part.to_bus, end)]


def _stack(matrices: list[Matrix], size: int) -> Array:
    full = np.array([isinstance(m, tuple) for m in matrices])
    stack = np.empty((len(matrices), size, size), dtype=complex)
    entries = chain.from_iterable(chain.from_iterable(m for m in matrices if isinstance(m, tuple)))
    stack[full] = np.fromiter(entries, complex).reshape(-1, size, size)
    scalars = [m for m in matrices if not isinstance(m, tuple)]
    stack[~full] = np.reshape(scalars, (-1, 1, 1)) * np.eye(size)
    return stack


def _lines(group: list[Any], size: int) -> tuple[Array, Array, Array]:
    """Lines, switches and ideal regulators: gain·V_from − V_to = Z I."""
    count = len(group)
    gain = np.ones((count, size), dtype=complex)
    z = charging = np.zeros((count, size, size), dtype=complex)
    if isinstance(group[0], Line):
        ratio = np.array([line.ratio for line in group], dtype=float)
        shift = np.array([line.shift_deg for line in group], dtype=float)
        gain /= (ratio * np.exp(1j * np.radians(shift)))[:, None]
        z = _stack([line.z_ohm for line in group], size)
        charging = _stack([line.y_siemens for line in group], size) / 2
    elif isinstance(group[0], Regulator):
        gain *= [np.broadcast_to(regulator.taps, size) for regulator in group]
    eye = np.broadcast_to(np.eye(size), z.shape)
    y = np.zeros((count, 2 * size, 2 * size), dtype=complex)
    y[:, :size, :size] = charging * abs(gain[:, :1, None]) ** 2
    y[:, size:, size:] = charging
    return np.concatenate([gain[:, :, None] * eye, -eye], axis=2), z, y


def _admittances(group: list[Any], size: int) -> tuple[Array, Array, Array]:
    y = _stack([part.y_siemens for part in group], size)
    return np.zeros((len(group), 0, size), complex), np.zeros((len(group), 0, 0), complex), y


def _sources(group: list[Source], buses: Mapping[str, Bus], size: int) -> tuple[Array, ...]:
    """A line from one internal node, whose voltage is the source's magnitude, to each phase."""
    like = group[0]
    phases = size // 2 if like.returns else size
    across = np.hstack([np.eye(phases), -np.eye(phases)])[:, :size]
    angles = [s.va_deg + np.array(s.phase_angles_deg or (0, -120, 120)[:phases]) for s in group]
    turn = np.exp(1j * np.radians(angles))
    n = np.concatenate([turn[:, :, None], np.tile(-across, (len(group), 1, 1))], axis=2)
    z = _stack([source.z_ohm for source in group], phases)
    y = np.zeros((len(group), size + 1, size + 1), dtype=complex)
    if like.amps is not None:  # the internal voltage is fixed, so a current can be tied to it
        gain = [(s.amps or 0) * np.sqrt(3) / (1e3 * buses[s.bus].kv * s.vm_pu) for s in group]
        y[:, 1:, 0] = -np.array(gain)[:, None] * turn @ across
        return n[:, :0], z[:, :0, :0], y
    if not like.grounded:
        loops = zero_sum_basis(phases)
        return loops @ n, loops @ z @ loops.T, y
    return n, z, y


def zero_sum_basis(size: int) -> Array:
    """Orthonormal rows that span the sets of `size` currents that sum to zero."""
    count = np.arange(1, size)[:, None]
    rows = np.tri(size - 1, size) - count * np.eye(size - 1, size, 1)
    basis: Array = rows / np.sqrt(count * (count + 1))
    return basis


def _transformers(group: list[Transformer], phases: int, multiphase: bool) -> tuple[Array, ...]:
    # Feeders repeat a few designs thousands of times, so each design is worked out once.
    designs = [
        (
            tuple([(w.kv, w.connection == "wye", w.r_percent, w.tap) for w in t.windings]),
            t.kva,
            t.x_percent,
            complex(t.no_load_loss_percent, -t.magnetising_percent),
            t.antifloat_ppm * multiphase,
        )
        for t in group
    ]
    place: dict[Any, int] = {}
    which = [place.setdefault(design, len(place)) for design in designs]
    matrices = [_transformer(phases, *design) for design in place]
    return tuple(np.array(stack)[which] for stack in zip(*matrices, strict=True))


@lru_cache(maxsize=1024)
def _transformer(
    phases: int,
    windings: tuple[tuple[float, bool, float, float], ...],
    kva: float,
    x_percent: float | tuple[float, ...],
    core_percent: complex,
    antifloat_ppm: float,
) -> tuple[Array, Array, Array]:
    """Conductors run winding by winding, coil by coil, start then end."""
    kv, wye, r_percent, tap = (np.array(column) for column in zip(*windings, strict=True))
    count, va = len(windings), 1e3 * kva / phases
    volts = 1e3 * kv / np.where(wye & (phases > 1), np.sqrt(3), 1)
    # Each coil's voltage, referred to the first winding.
    coil = np.kron(np.diag(volts[0] / (volts * tap)), np.kron(np.eye(phases), [1.0, -1.0]))
    leakage = np.hstack([np.ones((count - 1, 1)), -np.eye(count - 1)])
    n = np.kron(leakage, np.eye(phases)) @ coil

    short_circuit = np.zeros((count, count), dtype=complex)
    for (a, b), x in zip(combinations(range(count), 2), np.atleast_1d(x_percent), strict=True):
        short_circuit[a, b] = short_circuit[b, a] = (r_percent[a] + r_percent[b] + 1j * x) / 100
    from_first = short_circuit[0, 1:]
    z_pu = (from_first[:, None] + from_first[None, :] - short_circuit[1:, 1:]) / 2
    z_base = volts[0] ** 2 / va

    second = coil[phases : 2 * phases]
    y = core_percent / 100 / z_base * second.T @ second
    antifloat = np.repeat(-0.5e-6j * antifloat_ppm * va / volts**2, 2 * phases).reshape(count, -1)
    antifloat[wye, -1] *= 2  # OpenDSS gives a wye winding's neutral one more share
    return n + 0j, np.kron(z_pu * z_base, np.eye(phases)), y + np.diag(antifloat.ravel())
