"""Channels that are silent, clipped, damaged or copies of another."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pfl_sim.audio.recording import Excerpt
from pfl_sim.errors import quoted, warn
from pfl_sim.model.geometry import Floats, Indices

_LOOKED_AT = 2**14  # samples of a stretch that are enough to tell its level, and a copy
_SILENT = 1e-4  # of the usual channel's power: 40 dB, more than gains and distances explain
_COPY = 1 - 1e-5  # a correlation that two microphones' own noise does not allow
_FLAT_TOP = 3  # samples in a row at a channel's extreme


class Health(NamedTuple):
    """For each receiver, in one stretch."""

    powers: Floats  # NaN if it has no audio
    clipped: Indices  # flat tops
    copy_of: Indices  # another receiver, or -1
    unreadable: Indices  # samples


def examine(excerpts: list[Excerpt], receivers: int) -> tuple[list[Excerpt], Health]:
    """Also leaves out each copy, which would place every sound midway between two receivers."""
    health = Health(*(np.full(receivers, blank) for blank in (np.nan, 0, -1, 0)))
    kept: list[tuple[Excerpt, Floats]] = []
    for excerpt in excerpts:
        samples = excerpt.samples
        health.unreadable[excerpt.receiver] += np.count_nonzero(~np.isfinite(samples)) - excerpt.uncovered
        few = samples[:: 1 + len(samples) // _LOOKED_AT].astype(float)
        if not (known := np.isfinite(few)).any():
            continue
        few = np.where(known, few - few[known].mean(), 0)
        health.powers[excerpt.receiver] = few @ few / known.sum()
        if few.any():
            few /= np.linalg.norm(few)
            for extreme in (np.fmax.reduce(samples), np.fmin.reduce(samples)):
                at = np.flatnonzero(samples == extreme)
                flat = np.count_nonzero(at[_FLAT_TOP - 1 :] - at[: 1 - _FLAT_TOP] == _FLAT_TOP - 1)
                # A faint or slow wave also has equal samples at its crest, but is nowhere near full scale.
                health.clipped[excerpt.receiver] += flat * (abs(extreme) > 1 / 16)
        for other, its in kept:
            if other.rate == excerpt.rate and other.receiver != excerpt.receiver and abs(few @ its) > _COPY:
                health.copy_of[excerpt.receiver] = other.receiver
                break
        else:
            kept.append((excerpt, few))
    return [excerpt for excerpt, _ in kept], health


def warn_of_faults(healths: Sequence[Health], names: Sequence[str]) -> None:
    powers, clipped, copy_of, unreadable = (np.array(column) for column in zip(*healths, strict=True))
    loudest = np.fmax.reduce(powers)
    usual = np.median(loudest[loudest > 0]) if (loudest > 0).any() else 0
    for receiver, name in enumerate(map(quoted, names)):
        if unreadable[:, receiver].max() > 0:
            warn(f"receiver {name} has samples that cannot be read or are not numbers; they are taken as gaps")
        if loudest[receiver] <= _SILENT * usual:
            warn(f"receiver {name} is silent")
        elif (original := copy_of[:, receiver].max()) >= 0:
            warn(f"receiver {name} is a duplicate of {quoted(names[original])}: it has the same audio, and is left out")
        elif clipped[:, receiver].any():
            warn(f"receiver {name} is clipped. It is used, but times loud sounds less well")
