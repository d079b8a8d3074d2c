"""Counts and lists, as notes and messages say them."""

from collections.abc import Sequence


def counted(count: int, one: str, several: str = "") -> str:
    """As in "1 bus is" and "2 buses are". By default the plural adds an s."""
    return f"{count:,} {one if count == 1 else several or one + 's'}"


def listed(items: Sequence[str], most: int = 5, last: str = "and") -> str:
    """As in "a, b and c"; past `most` items, "a, b and 7 more"."""
    shown = [*items[:most], *[f"{len(items) - most:,} more"] * (len(items) > most)]
    return f" {last} ".join(filter(None, [", ".join(shown[:-1]), *shown[-1:]]))
