"""The three measurement files: receivers, TDOAs and truth.

Receivers, pairs, frames and delays are put in an order of their own, so that the order of a file's rows,
and which way round it names a pair, cannot change a result.
"""

import re
from dataclasses import dataclass
from datetime import datetime
from decimal import Decimal

import numpy as np

from pfl_sim import limits
from pfl_sim.errors import InputError, quoted, suggestion, warn
from pfl_sim.files.cells import is_number
from pfl_sim.files.table import Layout, Table
from pfl_sim.model.geometry import Floats, Indices

RECEIVERS = Layout(("receiver",), ("x", "y", "z"))
TDOAS = Layout(("frame", "receiver_a", "receiver_b"), ("tdoa",))
TRUTH = Layout(("frame",), ("x", "y", "z"))

SECONDS_IN = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_UNIT_SPELLINGS = {"sec": "s", "seconds": "s", "µs": "us", "μs": "us"}
_ONLY_FRAME = "0"
_LONGEST_DELAY = 1e15


@dataclass(frozen=True, eq=False)
class Recording:
    """A TDOA table. The last five arrays have one entry a delay, by frame, then sensor, then value."""

    table: Table
    receivers: Floats
    pairs: Indices
    frames: list[str]
    frame_of: Indices
    sensor_of: Indices
    delays: Floats  # s, for the pair as it is in `pairs`
    signs: Floats  # what turns a delay back into the table's
    rows: Indices  # in `table`


def _positions(table: Table) -> Floats:
    for axis, unit in table.units.items():
        if axis in "xyz" and unit not in ("m", "metres", "meters"):
            raise InputError(f"{table.source}: the header gives {axis} in {quoted(unit)}; convert it to metres")
    return np.column_stack([table.numbers(axis, limits.COORDINATE) for axis in "xyz"])


def parse_receivers(table: Table) -> dict[str, tuple[float, float, float]]:
    if not 2 <= len(table) <= limits.RECEIVERS:
        raise InputError(f"{table.source}: has {len(table)} receivers; it needs 2 to {limits.RECEIVERS}")
    receivers: dict[str, tuple[float, float, float]] = {}
    for row, (name, (x, y, z)) in enumerate(zip(table.names("receiver"), _positions(table).tolist(), strict=True)):
        if name in receivers:
            raise table.fault(row, f"the receiver {quoted(name)} appears twice")
        receivers[name] = x, y, z
    return receivers


def parse_tdoas(
    table: Table, receivers: dict[str, tuple[float, float, float]], seconds_in_unit: float | None, flip_sign: bool
) -> Recording:
    """`seconds_in_unit` is what the user says of the delays' unit, if anything."""
    if not len(table):
        raise InputError(f"{table.source}: has no rows of delays")
    names = sorted(receivers, key=lambda name: (receivers[name], name))
    positions = np.array([receivers[name] for name in names])
    a, b = (_receiver_numbers(table, column, names) for column in ("receiver_a", "receiver_b"))
    for row in np.flatnonzero(np.linalg.norm(positions[a] - positions[b], axis=1) < limits.SHORTEST_BASELINE)[:1]:
        raise table.fault(row, f"{quoted(names[a[row]])} and {quoted(names[b[row]])} are in the same place")
    codes, sensor_of = np.unique(np.minimum(a, b) * len(names) + np.maximum(a, b), return_inverse=True)
    if len(codes) > limits.SENSORS:
        raise InputError(f"{table.source}: has {len(codes):,} pairs of receivers; the limit is {limits.SENSORS:,}")

    values = table.numbers("tdoa", _LONGEST_DELAY, may_be_empty=True)
    signs = np.where((a < b) != flip_sign, 1.0, -1.0)
    delays = signs * values * _unit(table, seconds_in_unit) + 0.0  # the sum turns -0.0 into 0.0
    labels = _frame_labels(table)
    frames = sorted(set(labels), key=_natural_order)
    number_of = {frame: number for number, frame in enumerate(frames)}
    frame_of = np.array([number_of[label] for label in labels], np.int64)
    rows = np.lexsort((delays, sensor_of, frame_of))
    rows = rows[~np.isnan(delays[rows])]
    pairs = np.column_stack(np.divmod(codes, len(names)))
    return Recording(table, positions, pairs, frames, frame_of[rows], sensor_of[rows], delays[rows], signs[rows], rows)


def parse_truth(table: Table, frames: list[str]) -> dict[str, Floats]:
    """The true positions in each of `frames`, and in any frame that only the truth has."""
    if "frame" not in table.columns and len(frames) > 1:
        raise InputError(f"{table.source}: has no frame column, but the delays have {len(frames)} frames")
    labels = _frame_labels(table) if "frame" in table.columns else frames * len(table)
    known, by_meaning = set(frames), {_meaning(frame): frame for frame in frames}
    rows_of: dict[str, list[int]] = {frame: [] for frame in frames}
    for row, label in enumerate(labels):
        rows_of.setdefault(label if label in known else by_meaning.get(_meaning(label), label), []).append(row)
    strangers = [label for label in rows_of if label not in known]
    if strangers and not any(rows_of[frame] for frame in frames):
        raise table.fault(0, f"no frame is named as in the delays: {quoted(labels[0])} here, {quoted(frames[0])} there")
    if strangers:
        warn(
            f"{table.source}: {len(strangers)} frames, such as {quoted(strangers[0])}, have no delays; "
            "their sources count as missed"
        )
    positions = _positions(table)
    return {frame: positions[rows] for frame, rows in rows_of.items()}


def _receiver_numbers(table: Table, column: str, names: list[str]) -> Indices:
    number_of, given = {name: number for number, name in enumerate(names)}, table.names(column)
    for name in dict.fromkeys(given):
        if name not in number_of:
            raise table.fault(given.index(name), f"unknown receiver {quoted(name)}; {suggestion(name, names)}")
    return np.array([number_of[name] for name in given], np.int64)


def _unit(table: Table, asked: float | None) -> float:
    stated = table.units.get("tdoa")
    if stated is None:
        return asked or 1.0
    in_header = SECONDS_IN.get(_UNIT_SPELLINGS.get(stated, stated))
    if in_header is None and asked is None:
        raise InputError(
            f"{table.source}: the header gives tdoa in {quoted(stated)}; say what that is with --tdoa-unit"
        )
    if in_header and asked and in_header != asked:
        raise InputError(f"{table.source}: the header gives tdoa in {stated}, which --tdoa-unit contradicts")
    return asked or in_header or 1.0


def _frame_labels(table: Table) -> list[str]:
    return table.names("frame") if "frame" in table.columns else [_ONLY_FRAME] * len(table)


def _meaning(label: str) -> Decimal | datetime | str:
    """What makes `1` and `1.0`, or two spellings of a time, one frame across two files."""
    if is_number(label.replace(",", ".")) and not re.search(r"[eE][+-]?\d{4}", label):
        return Decimal(label.replace(",", "."))
    try:
        return datetime.fromisoformat(label)
    except ValueError:
        return label


def _natural_order(label: str) -> tuple[int, Decimal, list[str], str]:
    meaning = _meaning(label)
    if isinstance(meaning, Decimal):
        return 0, meaning, [], label
    parts = re.split(r"([0-9]+)", label)
    return 1, Decimal(0), [part.zfill(30) if i % 2 else part for i, part in enumerate(parts)], label
