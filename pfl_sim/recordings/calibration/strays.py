"""Finds receivers whose arrivals go to no source, and whether a clock that is far off explains that."""

import numpy as np
from scipy.special import pdtrc

from pfl_sim.model.arrivals import ROUGH
from pfl_sim.model.geometry import Floats
from pfl_sim.recordings.calibration.trials import DECISIVE, Trial
from pfl_sim.recordings.inputs import ArrivalRows
from pfl_sim.recordings.request import Request

_UNUSED = 0.1  # of the arrivals that the usual receiver gives to sources; chance alone gives a few
_PAIRS = 1_000_000  # of a source and an arrival, which bounds the time and memory


def strays(trial: Trial, request: Request) -> dict[int, float | None]:
    """How late each one's clock is, or None if no offset fits. A deaf receiver has few arrivals, and is no stray."""
    rows, model = request.rows, trial.model
    if not (isinstance(rows, ArrivalRows) and model.timed and trial.is_convincing):
        return {}
    firm, receivers = trial.joined("firm"), len(model.array.receivers)
    used, listed = firm.sum(axis=0), np.bincount(rows.receiver_of, minlength=receivers)
    due = listed * np.median(used[used > 0] / listed[used > 0])  # if it were like the others
    suspects = np.flatnonzero((used < _UNUSED * np.minimum(due, np.median(used[used > 0]))) & (due > DECISIVE))
    if not len(suspects):
        return {}
    # A source's time is that of its last firm receiver's arrival.
    lags = model.corrections.lags(
        request.array(model.array.space), model.array.space.to_local(trial.positions), trial.times
    )
    last = receivers - 1 - firm[:, ::-1].argmax(axis=1)
    expected = (trial.times - lags[np.arange(len(lags)), last])[:, None] + lags
    times, found = rows.clock.seconds(rows.frame_of) + rows.times, {}
    for receiver in suspects.tolist():
        own = np.sort(times[rows.receiver_of == receiver])
        late = _offset(own, expected[:, receiver], 2 * ROUGH * model.noise_std, model.array.crossing)
        if late is not None or not used[receiver]:
            found[receiver] = late
    return found


def _offset(times: Floats, expected: Floats, width: float, crossing: float) -> float | None:
    """The one that brings far more arrivals within `width` of where they are expected than any other does."""
    expected = expected[:: 1 + len(times) * len(expected) // _PAIRS]
    offsets = np.sort((times[:, None] - expected).ravel())
    counts = np.searchsorted(offsets, offsets + width) - np.arange(len(offsets))
    late = float(np.median(offsets[counts.argmax() :][: counts.max()]))
    # A source that repeats steadily from one place would fit at every multiple of its period.
    others = counts[np.abs(offsets - late) > crossing]
    by_chance = pdtrc(counts.max() - 2, others.mean() - 1 + 1 / len(others)) * len(offsets) if len(others) else 1.0
    return late if by_chance < np.exp(-DECISIVE) and counts.max() > 2 * others.max() else None
