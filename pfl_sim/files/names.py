"""When two spellings are one receiver or one frame, and the order of frames."""

import re
from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from datetime import datetime
from decimal import Decimal
from typing import TypeVar

import numpy as np

from pfl_sim.errors import quoted, suggestion, warn
from pfl_sim.files.cells import is_number
from pfl_sim.files.table import Table
from pfl_sim.model.geometry import Indices

Item = TypeVar("Item")
ONLY_FRAME = "0"
_WHOLE = re.compile(r"(-?)0*(\d+?)(?:[.,]0+)?")


def _receiver_key(name: str) -> str:
    whole = _WHOLE.fullmatch(name)
    return whole[1] + whole[2] if whole else name.casefold()


def _as_identifier(name: str) -> str:
    """As R, MATLAB and their like make a name fit for a heading: `128341` is X128341, and `VR2W-5` is VR2W.5."""
    name = re.sub(r"[\W_]", ".", name.casefold())
    return name if name[:1].isalpha() else "x" + name


def _without_point(name: str) -> str:
    """1 for 1.0, as a number is left after a trip through floats. 1.10 stays, as it may follow 1.9."""
    return re.sub(r"^(-?\d+)[.,]0+$", r"\1", name)


def meaning(label: str) -> Decimal | datetime | str:
    """What `1` and `1.0`, `a` and `A`, or two spellings of a time have in common."""
    if is_number(label.replace(",", ".")) and not re.search(r"[eE][+-]?\d{4}", label):
        return Decimal(label.replace(",", "."))
    try:
        # datetime would cut the digits past a microsecond, and so join different times.
        return label.casefold() if re.search(r"[.,]\d{6}0*[1-9]", label) else datetime.fromisoformat(label)
    except ValueError:
        return label.casefold()


class NameIndex:
    """Finds a name's number among known ones: by its spelling, or else as the only one with the same key."""

    def __init__(self, names: Sequence[str], key: Callable[[str], Hashable] = _receiver_key) -> None:
        self.names, self._key = names, key
        self._exact = {name: number for number, name in enumerate(names)}
        self._by_key = _grouped(range(len(names)), lambda number: key(names[number]))
        self._by_identifier = {}
        if key is _receiver_key:
            self._by_identifier = _grouped(range(len(names)), lambda number: _as_identifier(names[number]))

    def alike(self, name: str) -> list[int]:
        for spelling in (name, _without_point(name)):
            if spelling in self._exact:
                return [self._exact[spelling]]
        return self._by_key.get(self._key(name)) or self._by_identifier.get(_as_identifier(name), [])

    def find(self, name: str) -> int | None:
        alike = self.alike(name)
        return alike[0] if len(alike) == 1 else None


def receiver_numbers(table: Table, column: str, names: Sequence[str]) -> Indices:
    index, given, number_of = NameIndex(names), table.names(column), {}
    for name in dict.fromkeys(given):
        alike = index.alike(name)
        if len(alike) > 1:
            choices = " or ".join(quoted(names[number]) for number in alike[:4])
            raise table.fault(given.index(name), f"the receiver {quoted(name)} could be {choices}")
        if not alike:
            raise table.fault(given.index(name), f"unknown receiver {quoted(name)}; {suggestion(name, names)}")
        number_of[name] = alike[0]
    return np.array([number_of[name] for name in given], np.int64)


def number_frames(table: Table, heard_by: Indices | None) -> tuple[list[str], Indices]:
    """The frames in their natural order, and each row's. `heard_by` is each row's receiver or pair, if it has one."""
    if "frame" not in table.columns:
        return [ONLY_FRAME], np.zeros(len(table), np.int64)
    labels = table.names("frame")
    meanings = {label: meaning(label) for label in dict.fromkeys(labels)}
    alike = [group for group in _grouped(meanings, meanings.__getitem__).values() if len(group) > 1]
    joined = _join_spellings(table, alike, labels, heard_by) if alike else {}
    frames = sorted(meanings.keys() - joined.keys(), key=lambda label: _natural_order(label, meanings[label]))
    number_of = {frame: number for number, frame in enumerate(frames)}
    number_of |= {label: number_of[frame] for label, frame in joined.items()}
    return frames, np.array([number_of[label] for label in labels], np.int64)


def _join_spellings(
    table: Table, alike: list[list[str]], labels: list[str], heard_by: Indices | None
) -> dict[str, str]:
    """The frame of each label that is only another spelling of it.

    `a` and `A`, or `01` and `1`, are one frame if they complete each other, and two if the same receivers heard both.
    """
    hearers: dict[str, set[int]] = {label: set() for group in alike for label in group}
    for label, hearer in zip(labels, [0] * len(labels) if heard_by is None else heard_by.tolist(), strict=True):
        if label in hearers:
            hearers[label].add(hearer)
    joined, apart = {}, []
    for group in alike:
        frame, *others = sorted(group, key=lambda label: (len(label), label))
        for label in others:
            value, ours, theirs = meaning(label), hearers[frame], hearers[label]
            complete = 2 * len(ours & theirs) < min(len(ours), len(theirs))
            if isinstance(value, Decimal) and value != value.to_integral_value():
                apart += [(frame, label)] * complete  # 1.1 and 1.10
            elif complete or isinstance(value, datetime) or _without_point(label) == _without_point(frame):
                joined[label] = frame
            else:
                apart.append((frame, label))
    if apart:
        first, second = map(quoted, apart[0])
        warn(f"{table.source}: {first} and {second} are taken as two frames; if they are one, spell them alike")
    return joined


def _grouped(items: Iterable[Item], key: Callable[[Item], Hashable]) -> dict[Hashable, list[Item]]:
    groups = defaultdict(list)
    for item in items:
        groups[key(item)].append(item)
    return dict(groups)


def natural_sorted(labels: Iterable[str]) -> list[str]:
    return sorted(labels, key=lambda label: _natural_order(label, meaning(label)))


def _natural_order(label: str, value: object) -> tuple[int, Decimal, list[str], str]:
    if isinstance(value, Decimal):
        return 0, value, [], label
    parts = re.split(r"([0-9]+)", label)
    return 1, Decimal(0), [part.zfill(30) if i % 2 else part for i, part in enumerate(parts)], label
