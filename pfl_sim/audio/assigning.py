"""Which channel of which files each receiver is, and when each file began."""

import re
from collections.abc import Sequence
from fnmatch import fnmatch
from pathlib import Path, PurePosixPath
from typing import NamedTuple

import numpy as np
import pandas as pd

from pfl_sim.audio.clips import Clip, open_clip, start_in_name
from pfl_sim.audio.recording import Recording, Take
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.files.cells import unguard
from pfl_sim.files.clock import FLOAT_SECONDS
from pfl_sim.files.positions import Receivers
from pfl_sim.files.several import owners_of
from pfl_sim.files.table import Table
from pfl_sim.files.times import TimeKind, read_times

_SECOND = 10**9  # ns


class _Moment(NamedTuple):
    nanoseconds: int  # from 1970, or on the user's own clock
    kind: TimeKind


def read_recording(paths: Sequence[Path], receivers: Receivers) -> Recording:
    table = receivers.table
    clips = _opened(paths)
    owned = _owned(clips, receivers)
    channels, stated = _channels(table, owned), _stated_starts(table, owned)
    placed: list[tuple[int, Clip, int, _Moment | None]] = []
    for row, own in enumerate(owned):
        placed += [
            (row, clip, channels[row], at) for clip, at in zip(own, _starts(own, stated[row], table), strict=True)
        ]
    kind = _common_kind([(clip, start) for _, clip, _, start in placed])
    origin = min((start.nanoseconds for *_, start in placed if start), default=0)
    if kind is TimeKind.SECONDS:  # Unix seconds, or else the user's own clock, which is kept
        kind, origin = (TimeKind.ZONED, origin) if origin > FLOAT_SECONDS * _SECOND else (kind, 0)
    takes: list[Take] = []
    last: dict[int, Take] = {}
    for row, clip, channel, start in sorted(placed, key=lambda own: (own[3] or (0,))[0]):
        receiver = int(receivers.entry_of_row[row])
        before = last.get(receiver)
        begins = (start.nanoseconds - origin) / _SECOND if start else 0.0
        # A name has whole seconds, so a file that carries straight on seems to begin a little early.
        if before and start and begins <= before.stop - 1:
            raise InputError(
                f"{clip.path}: overlaps {before.clip.path} in time, and both are taken for the receiver "
                f"{quoted(receivers.names[receiver])}; check the column file"
            )
        last[receiver] = Take(receiver, clip, channel, max(begins, before.stop if before else 0))
        takes.append(last[receiver])
    zone = (table.zone or "UTC") if kind is TimeKind.ZONED else None
    first = pd.Timestamp(origin, tz=zone) if kind in (TimeKind.LOCAL, TimeKind.ZONED) else None
    return Recording(receivers.names, takes, first)


def _opened(paths: Sequence[Path]) -> list[Clip]:
    """In the order of their names, with 2 before 10."""
    resolved = [path.resolve() for path in paths]
    if len(set(resolved)) < len(paths):
        raise InputError(f"{next(path for path in resolved if resolved.count(path) > 1)}: is given twice")
    clips = []
    for path in sorted(paths, key=lambda path: re.sub(r"\d+", lambda number: number[0].zfill(20), str(path))):
        if (path.is_file() and not path.stat().st_size) or not (clip := open_clip(path)).length:
            warn(f"{path}: is empty, and is left out")
        else:
            clips.append(clip)
    if not clips:
        raise InputError(f"{paths[0]}: has no audio")
    return clips


def is_named(path: Path, cell: str) -> bool:
    """Whether a table means this file: by its name, the end of its path, its folder, or a pattern for one of these."""
    wanted = [part for part in PurePosixPath(unguard(cell).replace("\\", "/").lower()).parts if part not in ("..", "/")]
    for own in (path.absolute(), path.absolute().with_suffix(""), path.absolute().parent):
        ends = list(zip(reversed([part.lower() for part in own.parts]), reversed(wanted), strict=False))
        if ends and all(part == pattern or fnmatch(part, pattern) for part, pattern in ends):
            return True
    return False


def files_named(clips: Sequence[Clip], cell: str) -> list[Clip]:
    """If the files have been moved since the table was written, their names alone must do."""
    name = re.split(r"[/\\]", cell)[-1]
    moved = [clip for clip in clips if clip.path.name == name]
    return [clip for clip in clips if is_named(clip.path, cell)] or (moved if len(moved) == 1 else [])


def _owned(clips: list[Clip], receivers: Receivers) -> list[list[Clip]]:
    """The files of each row of the table."""
    table, names = receivers.table, receivers.table.names("receiver")
    if table.has("file"):
        owned = [files_named(clips, cell) for cell in table.columns["file"]]
    elif receivers.were_moved:
        raise InputError(f"{table.source}: has receivers that were moved, so it needs a column file")
    else:
        owners = owners_of([clip.path for clip in clips], receivers.distinct)
        owned = [[clip for clip, owner in zip(clips, owners, strict=True) if owner == name] for name in names]
        if sum(map(bool, owned)) < 2 and all(clip.channels > 1 for clip in clips):
            owned = [clips] * len(names)
    used = {clip for own in owned for clip in own}
    if not used:
        cause = "its column file names none of them" if table.has("file") else "it needs the columns file and channel"
        raise InputError(f"{table.source}: does not say whose audio {clips[0].path} and the like are; {cause}")
    if spare := [clip.path for clip in clips if clip not in used]:
        warn(f"{table.source}: has no receiver for {len(spare)} of the files, such as {spare[0]}; they are left out")
    if idle := sorted(set(names) - {name for name, own in zip(names, owned, strict=True) if own}):
        warn(f"{table.source}: no audio was given for {len(idle)} of the receivers: {quoted(idle)}")
    return owned


def _channels(table: Table, owned: list[list[Clip]]) -> list[int]:
    """From 0. Rows that share a file and state none take its channels in order."""
    stated = table.numbers("channel", np.inf, may_be_empty=True) if table.has("channel") else [np.nan] * len(table)
    channels = []
    for row, (own, channel) in enumerate(zip(owned, stated, strict=True)):
        sharing = [other for other, theirs in enumerate(owned) if own and theirs[:1] == own[:1]]
        if np.isnan(channel):
            if len(sharing) > 1 and len(sharing) != own[0].channels:
                cause = f"{len(sharing)} receivers share {own[0].path}, which has {own[0].channels} channels"
                raise table.fault(row, f"{cause}; say which is whose in a column channel")
            channel = sharing.index(row) + 1 if own else 1
        for clip in own:
            if channel not in range(1, clip.channels + 1):
                cause = f"is not in {clip.path}, whose channels count from 1 to {clip.channels}"
                raise table.fault(row, f"channel {channel:g} {cause}")
        channels.append(int(channel) - 1)
    return channels


def _stated_starts(table: Table, owned: list[list[Clip]]) -> list[_Moment | None]:
    """`start` is when a receiver was put in its place, so it serves only where nothing else tells."""
    named = any(start_in_name(clip.path) for own in owned for clip in own)
    column = "file_start" if table.has("file_start") else "start" if not named and table.has("start") else None
    if column is None:
        return [None] * len(table)
    times = read_times(table, column)
    return [
        _Moment(int(whole) * _SECOND + round(fraction * _SECOND), times.kind) if given else None
        for whole, fraction, given in zip(times.whole, times.fraction, times.given, strict=True)
    ]


def _starts(clips: list[Clip], stated: _Moment | None, table: Table) -> list[_Moment | None]:
    """Of one row's files. A stated start is the first one's, and moves the others with it."""
    named = [_in_name(clip, table) for clip in clips]
    if stated is None or not clips:
        return named
    if all(named):
        counts = np.array([start.nanoseconds for start in named if start])
    else:
        counts = np.cumsum([0] + [round(clip.duration * _SECOND) for clip in clips[:-1]])
    return [_Moment(stated.nanoseconds + int(count), stated.kind) for count in counts - counts.min()]


def _in_name(clip: Clip, table: Table) -> _Moment | None:
    if (start := start_in_name(clip.path)) is None:
        return None
    if start.tz is None and table.zone is not None:
        start = start.tz_localize(table.zone, ambiguous=True, nonexistent="shift_forward")
    return _Moment(start.as_unit("ns").value, TimeKind.LOCAL if start.tz is None else TimeKind.ZONED)


def _common_kind(starts: list[tuple[Clip, _Moment | None]]) -> TimeKind | None:
    examples = {start and start.kind: clip.path for clip, start in reversed(starts)}
    if len(examples) > 1:
        (one, path), (other, its) = list(examples.items())[:2]
        ours, theirs = (kind.value if kind else "unknown" for kind in (one, other))
        remedy = "--timezone" if {one, other} == {TimeKind.LOCAL, TimeKind.ZONED} else "a column file_start"
        raise InputError(f"{path}: its start is {ours}, and that of {its} is {theirs}; give {remedy}")
    return next(iter(examples))
