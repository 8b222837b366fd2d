"""The stage before the others, for audio: it finds the sounds, and lists their arrivals as a user's table would."""

from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar, cast

import numpy as np
import pandas as pd

from pfl_sim.audio.assigning import read_recording
from pfl_sim.audio.blocks import Band, stated_band
from pfl_sim.audio.detections import DETECTIONS, Detections, read_detections
from pfl_sim.audio.health import warn_of_faults
from pfl_sim.audio.recording import Recording
from pfl_sim.audio.scanning import Span, scan, stretches, ways_of_listening
from pfl_sim.audio.sounds import Sounds, choose_sounds
from pfl_sim.audio.weighing import TOLERANCES
from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.model.arrivals import Array
from pfl_sim.model.geometry import Floats
from pfl_sim.model.propagation import Propagation
from pfl_sim.parallel.cores import usable_cores
from pfl_sim.parallel.local import map_locally
from pfl_sim.progress import progress
from pfl_sim.recordings.inputs import ReadTable, Receivers
from pfl_sim.recordings.options import AudioOptions, Options
from pfl_sim.recordings.site import Site

Result = TypeVar("Result")

_FOR_A_WORKER = 8  # stretches; fewer are done before another process has started
_GROWTH = 4.0  # with no region, a sound may come from twice the array's width beyond it
_FEWEST_FRAMES = 4  # of a spectrogram, in the whole recording
_MOST_SAMPLES = 10**7  # of all receivers, in one crossing of the array; a worker then needs some 3 GB
_ENOUGH = 10  # sounds, for a receiver that has none of them to be named
_NOTABLE = 0.1  # sounds that fit no position, for each that does


@dataclass(frozen=True, eq=False)
class Listening:
    """What was heard. Sound n is frame n of the measurements."""

    recording: Recording
    site: Site  # of the receivers that have audio
    array: Array
    band: Band
    sounds: Sounds
    detections: Detections | None
    options: AudioOptions

    def as_times(self, seconds: Floats) -> Any:
        """Seconds after the first sample, as timestamps if the files have a start."""
        origin = self.recording.origin
        return seconds if origin is None else (origin + pd.to_timedelta(np.round(seconds * 1e9), unit="ns")).array

    def as_seconds(self, times: pd.Series) -> Floats:
        origin = self.recording.origin
        return np.asarray(times if origin is None or not len(times) else (times - origin) / pd.Timedelta(1, "s"), float)

    @property
    def measurements(self) -> pd.DataFrame:
        names = np.array(self.recording.names, object)
        if not self.sounds.kept:  # as a table says that nothing was heard: one frame of misses
            return pd.DataFrame({"frame": 0, "receiver": names, "time": np.nan})
        arrivals = np.array([sound.arrivals for sound in self.sounds.kept])
        frames, receivers = np.nonzero(np.isfinite(arrivals))
        times = self.as_times(arrivals[frames, receivers].round(9))
        table = {"frame": frames, "receiver": names[receivers], "time": times, "duration": self._durations[frames]}
        return pd.DataFrame(table | self._labels(frames))

    def describe(self, result: Result) -> Result:
        """A `Located` or a `Tracked`, with what only the audio tells."""
        given: Any = result
        name = "tracks" if hasattr(given, "tracks") else "sources"
        settings = given.settings | {"timing": self.sounds.way, "band": (self.band.low, self.band.high)}
        return cast(Result, replace(given, settings=settings, **{name: self._described(getattr(given, name))}))

    def _described(self, sources: pd.DataFrame) -> pd.DataFrame:
        frames = sources["frame"].to_numpy(np.int64)
        described = sources.assign(**self._labels(frames))
        ends = self.as_times((self.as_seconds(sources["time"]) + self._durations[frames]).round(9))
        described.insert(list(sources).index("time") + 1, "end", ends)
        if "track" not in sources:
            described["existence"] *= np.array([sound.existence for sound in self.sounds.kept])[frames]
            stds, scatter = (
                ["std_x", "std_y", "std_z"],
                np.reshape([own.scatter for own in self.sounds.kept], (-1, 3))[frames],
            )
            doubtful = (scatter > described[stds].to_numpy(float) ** 2).any(axis=1)
            described[stds] = np.sqrt(described[stds].to_numpy(float) ** 2 + scatter * doubtful[:, None])
            flags = described["flags"].str.replace("ok|ambiguous", "", regex=True) + " ambiguous"
            described["flags"] = described["flags"].mask(doubtful, flags.str.split().str.join(" "))
        return described

    @property
    def _durations(self) -> Floats:
        return np.array([sound.duration for sound in self.sounds.kept]).round(6)

    def _labels(self, frames: Any) -> dict[str, Any]:
        if self.detections is None:
            return {}
        return {"label": np.array([self.detections.labels[own.detection] for own in self.sounds.kept], object)[frames]}


def listen(
    paths: Sequence[Path], receivers: Receivers, read: ReadTable, region: Any, options: Options, audio: AudioOptions
) -> Listening:
    recording, site = _without_idle_receivers(read_recording(paths, receivers), receivers)
    band = stated_band(audio.band, min((take.clip for take in recording.takes), key=lambda clip: clip.rate))
    space = site.surroundings(options.speed, not receivers.has_height, _GROWTH)
    array = Array(site.local, space if region is None else site.stated_space(region), Propagation(options.speed))
    spans, detections = [Span(start, stop, band) for start, stop in _shared_time(recording, array)], None
    _check_scales(array, band, max(span.stop - span.start for span in spans))
    ways = ways_of_listening(audio.timing, array, band)
    if audio.detections is not None:
        detections = read_detections(read(audio.detections, "detections", DETECTIONS), recording, band)
    tasks = list(stretches(recording, array, spans if detections is None else detections.spans, ways))
    jobs = min(options.jobs or min(usable_cores(), 1 + len(tasks) // _FOR_A_WORKER), len(tasks))
    with closing(map_locally(scan, tasks, jobs)) as scanned:
        counted = progress(scanned, len(tasks), "stretch", shown=audio.progress and len(tasks) > 1)
        heard = sorted(counted, key=lambda own: (own.span.start, own.span.detection))
    if heard:
        warn_of_faults([own.health for own in heard], recording.names)
    labels = None if detections is None else detections.labels
    sounds = choose_sounds(heard, ways, labels, TOLERANCES[0] * array.crossing, audio.windows_apart)
    listening = Listening(recording, site, array, band, sounds, detections, audio)
    _warn_of_unlocated(listening)
    return listening


def _without_idle_receivers(recording: Recording, receivers: Receivers) -> tuple[Recording, Site]:
    used = sorted({take.receiver for take in recording.takes})
    if len(used) < 2:
        raise InputError(f"{recording.takes[0].clip.path}: is the audio of one receiver; it needs two or more")
    names = [recording.names[receiver] for receiver in used]
    takes = [take._replace(receiver=used.index(take.receiver)) for take in recording.takes]
    site = Site.of(replace(receivers, names=names, coordinates=receivers.coordinates[used]))
    if not np.ptp(site.local, axis=0).any():
        raise InputError(f"{receivers.table.source}: all the receivers that have audio are in the same place")
    return Recording(names, takes, recording.origin), site


def _check_scales(array: Array, band: Band, longest: float) -> None:
    """`longest` is the longest time for which the receivers record together."""
    if longest < _FEWEST_FRAMES * band.step:
        raise InputError(
            f"--band: {longest:.3g} s of audio are too short for {band.low:g} to {band.high:g} Hz. It is in Hz, not kHz"
        )
    too_long = array.crossing * band.rate * len(array.receivers) > _MOST_SAMPLES
    if too_long or array.crossing > longest:
        raise InputError(
            f"sound takes {array.crossing:.3g} s to cross the array, which is too long for "
            f"{'so high a --band' if too_long and array.crossing <= longest else f'{longest:.3g} s of audio'}. "
            "Is the speed in m/s, and are the receivers in metres?"
        )


def _shared_time(recording: Recording, array: Array) -> list[tuple[float, float]]:
    fewest = max(array.fewest, 2)
    shared = recording.shared(fewest)
    apart = [take for take in recording.takes if not any(a < take.stop and take.start < b for a, b in shared)]
    if not shared:
        early, late = min(apart, key=lambda take: take.stop), max(apart, key=lambda take: take.start)
        raise InputError(
            f"the files do not overlap in time: {early.clip.path} ends {late.start - early.stop:.6g} s before "
            f"{late.clip.path} begins, and {fewest} receivers must record at once. If their names mislead, give the "
            "receivers a column file_start"
        )
    if apart:
        warn(f"{apart[0].clip.path}: too few other receivers overlap it in time; {len(apart)} such files are left out")
    return shared


def _warn_of_unlocated(listening: Listening) -> None:
    sounds, detections, names = listening.sounds, listening.detections, listening.recording.names
    if detections is not None:
        if missed := [span.detection for span in detections.spans if span.detection not in sounds.met]:
            place = detections.table.place(missed[0])
            warn(
                f"{place}: no sound was located for this detection; {len(missed)} of {len(detections.spans)} have none"
            )
        elif not detections.spans:
            warn(f"{detections.table.source}: has no detections")
    elif len(sounds.unplaced) > _NOTABLE * len(sounds.kept):
        warn(
            f"{len(sounds.unplaced)} sounds, the first at {sounds.unplaced[0].first:.2f} s, fit no position in the "
            "region and are left out. If they are not echoes or outside it, check the speed, positions and clocks"
        )
    elif not sounds.kept:
        warn(
            f"no sound was found at {listening.array.fewest} receivers at once. If there should be some, check --band "
            "and --speed, and that the files are synchronized"
        )
    if len(sounds.kept) >= _ENOUGH:
        deaf = np.flatnonzero(np.isnan([sound.arrivals for sound in sounds.kept]).all(axis=0))
        if len(deaf):
            warn(f"none of the {len(sounds.kept)} sounds was found at {quoted([names[k] for k in deaf])}")
