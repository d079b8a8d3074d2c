"""Transformers as lines."""

from collections.abc import Mapping

import numpy as np

from opfrelax._words import counted
from opfrelax.io.files import Case, as_network
from opfrelax.network.components import Branch, Bus, Line, Regulator, Transformer
from opfrelax.network.model import Network
from opfrelax.network.wiring import coils
from opfrelax.transforms._common import buses_of, noted


def transformers_to_lines(net: Case) -> Network:
    """Make each two-winding transformer a line with its short-circuit impedance.

    The line steps between the buses' base voltages, times the taps. The phase shift, the core and
    the isolation of a delta winding are lost. Regulators stay, as does a transformer whose coils no
    line can stand for: three windings, or one coil across two phases.

    Args:
        net: The network, or a name or path for `read`.

    Returns:
        A new network, with a note on what changed.

    Examples:
        >>> import opfrelax as opf
        >>> net = opf.transforms.transformers_to_lines(opf.read("ieee13"))
    """
    net = as_network(net)
    buses = buses_of(net)
    branches = [_line(branch, buses) or branch for branch in net.branches]
    changed = sum(new is not old for new, old in zip(branches, net.branches, strict=True))
    left = sum(isinstance(b, Transformer) and not is_regulator(b, buses) for b in branches)
    became = counted(changed, "transformer became a line", "transformers became lines")
    note = f"{became}, without phase shift or core loss"
    note += f"; {left} that no line can stand for stayed." if left else "."
    return noted(net, note, branches=branches)


def is_regulator(branch: Branch, buses: Mapping[str, Bus]) -> bool:
    """A tap changer between two voltage levels is a transformer, not a regulator."""
    if buses[branch.from_bus].kv != buses[branch.to_bus].kv:
        return False
    if isinstance(branch, Transformer):
        return branch.tap_range is not None and len(branch.windings) == 2
    return isinstance(branch, Regulator)


def _line(branch: Branch, buses: Mapping[str, Bus]) -> Line | None:
    if not isinstance(branch, Transformer) or is_regulator(branch, buses):
        return None
    nodes = [w.nodes or buses[w.bus].phases for w in branch.windings]
    across_phases = any(
        len(own) < 3 if w.connection == "delta" else w.neutral in buses[w.bus].phases
        for w, own in zip(branch.windings, nodes, strict=True)
    )
    if len(nodes) != 2 or across_phases:
        return None
    return Line(
        branch.name,
        branch.from_bus,
        branch.to_bus,
        ohms_per_phase(branch, 1, buses),
        from_nodes=nodes[0],
        to_nodes=nodes[1],
        ratio=step_down(branch, 1, buses),
        max_kva=branch.max_kva,
        rated_kva=branch.rated_kva or branch.kva,
        tap=branch.windings[1].tap,
        tap_range=branch.tap_range,
        tap_side="to",
    )


def step_down(part: Transformer, k: int, buses: Mapping[str, Bus]) -> float:
    """kV on the first winding's bus for each kV on winding k's."""
    first, other = part.windings[0], part.windings[k]
    return buses[first.bus].kv * first.tap / (buses[other.bus].kv * other.tap)


def ohms_per_phase(part: Transformer, k: int, buses: Mapping[str, Bus]) -> complex:
    """The wye impedance from the first winding to winding k, on winding k's side."""
    winding = part.windings[k]
    count = len(coils(winding, buses[winding.bus]))
    line_to_line = count > 1 or winding.connection == "delta"
    kv_squared = (winding.kv * winding.tap) ** 2 / (3 if line_to_line else 1)
    return _percent(part, k) / 100 * kv_squared / (part.kva / count / 1e3)


def _percent(part: Transformer, k: int) -> complex:
    r, x = [w.r_percent for w in part.windings], np.atleast_1d(part.x_percent).tolist()
    if len(r) == 3 and part.windings[1].bus == part.windings[2].bus:
        # A centre tap with equal legs: the primary carries the current of both.
        z12, z13, z23 = (complex(r[a] + r[b], x[a + b - 1]) for a, b in ((0, 1), (0, 2), (1, 2)))
        return z12 + z13 - z23 / 2
    return complex(r[0] + r[k], x[k - 1])
