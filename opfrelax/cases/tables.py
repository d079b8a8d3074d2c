"""Reads the CSV tables of a bundled network."""

import csv
from importlib.resources import files
from typing import TypeAlias

Row: TypeAlias = dict[str, str]


def rows(case: str, table: str) -> list[Row]:
    """A network that has no such components has no such table."""
    resource = files("opfrelax.cases") / case / f"{table}.csv"
    if not resource.is_file():
        return []
    return list(csv.DictReader(resource.read_text(encoding="utf-8").splitlines()))
