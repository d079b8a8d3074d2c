"""The enclosure of networks side by side."""

from collections.abc import Iterable
from dataclasses import replace

from opfrelax.problem.opf import Opf
from opfrelax.problem.stacked import ports_by_copy
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.ranges.tightening import enclose


def enclose_each(whole: Opf, copies: Iterable[Opf]) -> Enclosure:
    """As `enclose`, but one network at a time, since the work is cubic in the number of ports."""
    if not (enclosure := Enclosure.of(whole)).needs_hulls:
        return enclosure
    is_empty = False
    for ports, own in zip(ports_by_copy(whole.ports), map(enclose, copies), strict=True):
        enclosure.low[ports], enclosure.high[ports] = own.low, own.high
        is_empty |= own.empty
    return replace(enclosure, empty=is_empty)
