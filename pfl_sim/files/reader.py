"""Opens a table's file, once, as whichever of CSV and a workbook it holds."""

from collections.abc import Sequence
from pathlib import Path

from pfl_sim import limits
from pfl_sim.errors import InputError
from pfl_sim.files.csv_reader import csv_grid
from pfl_sim.files.grid import Grid, Rank
from pfl_sim.files.layouts import GEOGRAPHIC_RECEIVERS, RECEIVERS, Expected
from pfl_sim.files.positions import is_geographic, named_points
from pfl_sim.files.text import OLD_WORKBOOK, ZIP, as_text, read_bytes
from pfl_sim.files.workbook import workbook_grid


def read_grid(
    path: Path, rank: Rank, encoding: str | None = None, sheet: str | None = None, taken: Sequence[Grid] = ()
) -> Grid:
    """`taken` are the tables already read, whose sheets are not read again as another table."""
    data = read_bytes(path, limits.TABLE_BYTES)
    if data.startswith(ZIP):
        return workbook_grid(data, path, rank, sheet, taken)
    if data.startswith(OLD_WORKBOOK):
        raise InputError(f"{path}: is an .xls workbook, or one with a password; save it as plain .xlsx or as CSV")
    return csv_grid(as_text(data, path, encoding), path, rank)


def read_config_receivers(path: Path) -> dict[str, tuple[float, float, float]]:
    """The receivers that a config names by their file, in the file's order."""
    expected = Expected((RECEIVERS, GEOGRAPHIC_RECEIVERS))
    table = expected.table(read_grid(path, expected.rank))
    if is_geographic(table):
        raise InputError(f"{path}: has latitude and longitude in degrees, but a config needs x, y, z in metres")
    return named_points(table)
