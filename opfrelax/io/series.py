"""What a network's file says of time, as the columns of a scenario table."""

from collections.abc import Mapping, Sequence
from datetime import datetime
from typing import NamedTuple

from opfrelax._arrays import Array
from opfrelax.errors import InputError

MOST_VALUES = 100_000_000


class ShapeSeries(NamedTuple):
    """Evenly spaced rows, from the time `first` if the file has dates."""

    columns: Mapping[str, Array]
    step_seconds: float
    first: datetime | None
    notes: Sequence[str]


def refuse_too_large(steps: int, elements: int) -> None:
    if steps * elements > MOST_VALUES:
        raise InputError(
            f"{steps:,} steps for {elements:,} elements are over the limit of "
            f"{MOST_VALUES:,} values"
        )
