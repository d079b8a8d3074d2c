"""The ratings that a script states. OpenDSS gives every other line 400 A, which means nothing."""

import math
from dataclasses import replace
from typing import Any

from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element
from opfrelax.network.components import Branch, Transformer

_DEFAULT_AMPS = 400.0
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
    orders = map(lines.order_set, ("normamps", "ratings"))
    designs = zip(lines.number("normamps"), *orders, lines.links("linecode"), strict=True)
    return lines.by_design(designs, lambda _, own: [stated_amps(own.first)] * len(own))


def stated_amps(line: Element) -> float | None:
    amps = line.number("normamps")
    if amps != _DEFAULT_AMPS:
        return amps if amps > 0 else None
    # A code, geometry or wire sets the line's `ratings` and then its `normamps`, stated or not.
    own, ratings = line.order_set("normamps"), line.order_set("ratings")
    if own and (not ratings or own != ratings + 1):
        return amps
    code = line.linked_element("linecode")
    return amps if (code.order_set("normamps") if code else own) else None
