"""Where a branch's tap stands, and the branch at another tap."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax.network.components import Branch, Bus, Line, Regulator, Transformer, TwoPort
from opfrelax.network.wiring import series_nodes


def tap_of(part: Any, winding: int = 2) -> Any:
    """`winding` is counted from 1, and matters only for a transformer."""
    if isinstance(part, Transformer):
        return part.windings[winding - 1].tap
    return part.taps if isinstance(part, Regulator) else part.tap


def tapped_end(part: Any, winding: int = 2) -> int:
    """The end or winding that has the tap, counted from 0."""
    if isinstance(part, Transformer):
        return winding - 1
    return int(getattr(part, "tap_side", "to") == "to")


def at_tap(part: Any, tap: float, buses: Mapping[str, Bus], winding: int = 2) -> Branch:
    """Moving a tap puts an ideal transformer of ratio new / old at its side of the branch."""
    if isinstance(part, Regulator):
        return replace(part, taps=tap)
    if isinstance(part, Transformer):
        windings = list(part.windings)
        windings[winding - 1] = replace(windings[winding - 1], tap=tap)
        return replace(part, windings=windings)
    gain, y = tap / part.tap, np.asarray(part.y_siemens)
    if isinstance(part, TwoPort):
        at_from_end = np.arange(len(y)) < len(series_nodes(part, buses)[0])
        scale = np.where(at_from_end == (part.tap_side == "from"), 1 / gain, 1)
        return replace(part, tap=tap, y_siemens=(y * np.outer(scale, scale)).tolist())
    line: Line = part
    if line.tap_side == "from":
        return replace(line, tap=tap, ratio=line.ratio * gain)
    z_ohm, y_siemens = (np.asarray(line.z_ohm) * gain**2).tolist(), (y / gain**2).tolist()
    return replace(line, tap=tap, ratio=line.ratio / gain, z_ohm=z_ohm, y_siemens=y_siemens)
