"""A long sound is found in several windows, and a short one in two that overlap. This makes each one sound again."""

from collections.abc import Sequence

import numpy as np

from pfl_sim.audio.candidates import Candidate


def join(candidates: Sequence[Candidate], gap: float, blur: float) -> list[Candidate]:
    """Those with the same delays are one sound, unless more than `gap` seconds lie between them.

    With a negative gap they must overlap, by that much or by half of the shorter. What a sound leaves behind is still
    that sound if its delays are within `blur`.
    """
    groups: list[_Group] = []
    current: list[_Group] = []
    for candidate in sorted(candidates, key=lambda own: own.first):
        current = [group for group in current if group.until + max(gap, 0) >= candidate.first]
        group = next((group for group in current if group.takes(candidate, gap, blur)), None)
        if group is None:
            groups.append(group := _Group(candidate))
            current.append(group)
        else:
            group.add(candidate)
    return sorted((group.whole() for group in groups), key=lambda own: own.first)


def _slip(one: Candidate, other: Candidate) -> float:
    """How far whole cycles can move one tone's delays: as far as its correlation stays high. Else 0."""
    if one.pitches is None or other.pitches is None:
        return 0
    (low, high), (its_low, its_high) = one.pitches, other.pitches
    width = max(high - low, its_high - its_low)
    return 1 / width if max(low, its_low) - min(high, its_high) < width else 0


class _Group:
    """Times are counted from the beginning of its first member, whose delays it keeps so that it cannot drift."""

    def __init__(self, first: Candidate) -> None:
        self._first, self._members, self._shifts, self._end = first, [first], [0.0], first.duration

    @property
    def until(self) -> float:
        return self._first.last - self._first.duration + self._end

    def takes(self, candidate: Candidate, gap: float, blur: float) -> bool:
        first = self._first
        if not candidate.has_delays_of(
            first, max(_slip(candidate, first), blur * (candidate.leftover or first.leftover))
        ):
            return False
        after = np.median(candidate.after(first)) - self._end
        return bool(after <= max(gap, -min(candidate.duration, self._end) / 2))

    def add(self, candidate: Candidate) -> None:
        self._members.append(candidate)
        self._shifts.append(float(np.median(candidate.after(self._first))))
        self._end = max(self._end, self._shifts[-1] + candidate.duration)

    def whole(self) -> Candidate:
        """With the median delays of the members that bear out the one that fits best."""
        if len(self._members) == 1:
            return self._first
        best, start = max(self._members, key=lambda own: (not own.leftover, own.log_agreement)), min(self._shifts)
        # The best is counted twice, so that it wins a tie.
        alike = [at for at, own in enumerate(self._members) for _ in range(own.has_delays_of(best) + (own is best))]
        arrivals = (np.array([own.arrivals for own in self._members]) - np.array(self._shifts)[:, None] + start)[alike]
        agreeing = np.array([own.agreeing for own in self._members])[alike]
        usable = np.where(agreeing.any(axis=0), agreeing, np.isfinite(arrivals))
        return best._replace(
            arrivals=np.ma.median(np.ma.masked_array(arrivals, ~usable), axis=0).filled(np.nan),
            agreeing=np.asarray(agreeing.any(axis=0)),
            duration=self._end - start,
            log_rate=min(own.log_rate for own in self._members),
            existence=max(own.existence for own in self._members),
        )
