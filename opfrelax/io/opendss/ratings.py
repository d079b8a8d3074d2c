"""The ratings that a script states. OpenDSS gives every other line 400 A, which means nothing."""

import math
from dataclasses import replace
from typing import Any

from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Branch, Transformer

_DEFAULT_AMPS = 400.0
_DRAWN = ("geometry", "spacing")
_DEFAULT_OVERLOAD = 1.1  # NormHkVA over kVA


def rated(part: Any, element: Element) -> Any:
    """`part` with the rating of the element that it stands for."""
    if not isinstance(part, Branch) or part.name != element.name:
        return part
    if element.kind == "line":
        amps = stated_amps(element)
        return (
            replace(part, rated_amps=amps) if amps and not isinstance(part, Transformer) else part
        )
    if element.kind not in ("transformer", "autotrans"):
        return part
    kva = element.numbers("kvas")[0]
    if normal := stated_kva(element, kva):
        return replace(part, rated_kva=normal)
    return part if isinstance(part, Transformer) else replace(part, rated_kva=kva)


def stated_kva(transformer: Element, kva: float) -> float | None:
    """`kva` is that of its first winding."""
    normal = transformer.number("normhkva")
    stated = transformer.order_set("normhkva") or not math.isclose(normal, _DEFAULT_OVERLOAD * kva)
    return normal if stated and normal > 0 else None


def stated_amps_of_each(lines: Batch) -> list[float | None]:
    designs = zip(
        lines.number("normamps"),
        lines.packed_numbers("ratings"),
        *map(lines.order_set, ("normamps", "ratings", "emergamps")),
        *map(lines.links, ("linecode", *_DRAWN)),
        strict=True,
    )
    return lines.by_design(designs, lambda _, own: [stated_amps(own.first)] * len(own))


def stated_amps(line: Element) -> float | None:
    """Its NormAmps, or else the least of its seasons' ratings."""
    amps = line.number("normamps")
    if amps != _DEFAULT_AMPS or _states_default(line):
        return amps if amps > 0 else None
    ratings = line.numbers("ratings")
    stated = set(ratings) != {_DEFAULT_AMPS}
    return min((own for own in ratings if own > 0 and stated), default=None)


def _states_default(line: Element) -> bool:
    """Whether the script itself gave the line its 400 A."""
    # A code, geometry or wire sets these three in turn, stated or not.
    ratings, own, emergency = map(line.order_set, ("ratings", "normamps", "emergamps"))
    if not (ratings and own == ratings + 1 == emergency - 1):
        return bool(own)
    if code := line.linked_element("linecode"):  # `switch` or an impedance ends this link
        return bool(code.order_set("normamps"))
    return any(map(line.is_linked, _DRAWN))  # wires have no default
