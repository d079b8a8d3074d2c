"""Which devices, sources and taps an OPF may move. The others are held, or controlled."""

from collections.abc import Callable, Collection
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._words import as_spelled
from opfrelax.circuit.ports import Setpoints
from opfrelax.errors import InputError
from opfrelax.network.components import Source
from opfrelax.network.controls import target_of
from opfrelax.network.devices import Capacitor, FlexibleLoad, Generator, Inverter
from opfrelax.network.model import Network
from opfrelax.network.solar import is_solar
from opfrelax.problem.controls import clip
from opfrelax.problem.opf import Opf

_ROUNDING = 1e-6  # of a port's size


def _has_tap(part: Any) -> bool:
    return bool(getattr(part, "tap_range", None))


_KINDS: dict[str, Callable[[Any], bool]] = {
    "all": lambda part: not _has_tap(part),
    "none": lambda part: False,
    "capacitors": lambda part: isinstance(part, Capacitor),
    "generators": lambda part: isinstance(part, Generator),
    "inverters": lambda part: isinstance(part, Inverter),
    "solar": lambda part: isinstance(part, Generator | Inverter) and is_solar(part),
    "loads": lambda part: isinstance(part, FlexibleLoad),
    "sources": lambda part: isinstance(part, Source),
    "taps": _has_tap,
}


def _is_named(part: Any, names: Collection[str]) -> bool:
    """A device that a reader has split by phase answers to the whole one's name."""
    whole, _, phase = part.name.rpartition(".")
    return part.name in names or (phase.isdigit() and whole in names)


def dispatched(
    net: Network, dispatch: Collection[str] | None, discrete: Collection[str], is_local: bool
) -> frozenset[str]:
    """Return the names of what may move. Whatever is to move in steps is among them."""
    parts = [*net.sources, *net.devices, *filter(_has_tap, net.branches)]
    if dispatch is not None:
        known = {*_KINDS, *(part.name for part in parts)}
        dispatch = {as_spelled(word, known) for word in dispatch}
    for word in sorted(set(dispatch or ()) - set(_KINDS), key=str):
        if not any(_is_named(part, [word]) for part in parts):
            raise InputError(
                f"dispatch takes {', '.join(_KINDS)}, or the name of a device, a source or a "
                f"branch with a tap_range; not {word!r}"
            )
    if dispatch is not None and "none" in dispatch and len(set(dispatch)) > 1:
        raise InputError("dispatch cannot take none together with anything else")
    words, driven = {*(dispatch or ()), *discrete}, {target_of(c) for c in net.controls}
    kinds = [is_kind for word, is_kind in _KINDS.items() if word in words]

    def by_default(part: Any) -> bool:
        is_left = is_local and (isinstance(part, Capacitor) or _is_named(part, driven))
        return dispatch is None and not (is_left or _has_tap(part))

    return frozenset(
        part.name
        for part in parts
        if by_default(part) or _is_named(part, words) or any(is_kind(part) for is_kind in kinds)
    )


def holding(opf: Opf, free: Collection[str], found: Setpoints) -> Opf:
    """Return the OPF with every device and source at `found`, but for those named in `free`."""
    ports, net, r = opf.ports, opf.circuit.net, opf.ports.ranges
    owner = ports.owner[ports.devices]
    is_free = np.array([d.name in free for d in net.devices], bool)[owner]
    held: dict[str, Any] = {"p_min": found.device.real, "q_min": found.device.imag, "s_max": np.inf}
    held |= {"p_max": found.device.real, "q_max": found.device.imag, "q_per_p": np.nan}
    ranges = replace(r, **{k: np.where(is_free, getattr(r, k), v) for k, v in held.items()})
    beyond = abs(clip(r, found.device) - found.device) > _ROUNDING * ports.size[ports.devices]
    outside = [net.devices[k].name for k in np.unique(owner[beyond & ~is_free])]
    low, high = opf.voltages.low.copy(), opf.voltages.high.copy()
    for k in (k for k in opf.free_sources if net.sources[k].name not in free):
        node = opf.circuit.nodes.internal[k]
        outside += [net.sources[k].name] * (not low[node] <= found.source[k] <= high[node])
        low[node] = high[node] = found.source[k]
    voltages = replace(opf.voltages, low=low, high=high)
    return replace(opf.within(ranges), voltages=voltages, held_outside=tuple(outside))
