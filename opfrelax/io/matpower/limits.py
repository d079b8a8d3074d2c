"""Bounds on the time and memory that one case file can take."""

from opfrelax.errors import InputError

MOST_BYTES = 64 * 10**6
MOST_TOKENS = 200_000  # rows of plain numbers or names do not count one by one
MOST_DEPTH = 32
MOST_ARRAYS = 10**6  # in a .mat file, where each name in a cell array is one
MOST_CELLS = 10**7  # in one matrix
MOST_WORK = 10**8  # cells computed or copied by the whole file


def check_shape(rows: float, columns: float) -> None:
    if not max(rows, 1) * max(columns, 1) <= MOST_CELLS:
        raise InputError(
            f"a {rows:.0f}×{columns:.0f} matrix is past the limit of {MOST_CELLS:,} numbers"
        )
