"""Counts and lists, as notes and messages say them."""

from collections.abc import Sequence


def counted(count: int, one: str, several: str = "") -> str:
    """As in "1 bus is" and "2 buses are". By default the plural adds an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def listed(items: Sequence[str], most: int = 5, last: str = " and ") -> str:
    """As in "a, b and c", with `last` before the last; past `most` items, "a, b and 7 more"."""
    if len(items) > most:
        return f"{', '.join(items[:most])} and {len(items) - most:,} more"
    return last.join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
