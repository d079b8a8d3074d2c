"""Networks as tables in physical units: a folder of CSV files, a workbook, or one table."""

from opfrelax.io.tables.reading import read
from opfrelax.io.tables.writing import write_folder, write_workbook

__all__ = ["read", "write_folder", "write_workbook"]
