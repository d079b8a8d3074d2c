"""Public test networks, with the answers of the tools that own them. Not in the repository."""

import csv
import os
from pathlib import Path

import pytest

DATA = Path(os.environ.get("OPFRELAX_TEST_DATA", Path(__file__).parents[2] / "shared" / "data"))
needs_data = pytest.mark.skipif(
    not DATA.is_dir(), reason="the outside test networks are absent (set OPFRELAX_TEST_DATA)"
)


def reference(folder):
    """The rows of a folder's reference.csv by their first column; empty if it is absent."""
    path = DATA / folder / "reference.csv"
    if not path.exists():
        return {}
    with path.open() as file:
        return {next(iter(row.values())): row for row in csv.DictReader(file)}
