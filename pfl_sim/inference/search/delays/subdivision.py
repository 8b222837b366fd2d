"""Searches the whole region for sources, by halving it into ever smaller cells and dropping the unlikely ones.

Unlike random trials, this overlooks a source only if some cell around it has less than the least mass that is asked
for. `cell_mass` says what that is.
"""

import math
from collections.abc import Iterator
from functools import lru_cache

import numpy as np

from pfl_sim.inference.estimate import Diagnostics
from pfl_sim.inference.search.delays.cell_mass import CELLS, LOG_MASS, VIEW, Level, Task, halve
from pfl_sim.inference.search.delays.gathering import Leftovers
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter
from pfl_sim.inference.search.thresholds import NEGLIGIBLE
from pfl_sim.model.compiled.algebra import COVARIANCE, KERNEL_WIDTH, MEAN, Vector
from pfl_sim.model.geometry import NEVER, Floats

_FIRST_MASS, _LATER_MASS = 0.1, 1e-4  # see `Subdivision._least_mass`; with no first look, a frame takes twice as long
_MASS_IN_CLUTTER = 0.1  # likewise
_DEEPER = 1e-3  # a factor on those, for a last look
_RESOLVED = 0.05  # chance measurements in reach of a cell for each true one, at which the nearest is likely right
_SUREST_DETECTION = 0.9  # a cell's density has no tails, so a detection can look like a miss
_MOST_CELLS = 1_000_000  # of one size, times the sensors: a limit on time
_FEWEST_KEPT = 512  # cells of one size that cost too little to be worth thinning
# Without these two, sources close to a small array are lost: `benchmarks.accuracy`, random arrays.
_NEAR = 1.5  # sides of a cell; so near a receiver it is kept, whatever its mass
_WITHIN_ARRAY = 0.5  # of the shortest baseline; a smaller cell is near too few receivers for that to matter


class Subdivision:
    def __init__(self, frame: FrameFitter, work: Diagnostics) -> None:
        self._frame, self._work = frame, work
        self._depth = 1.0  # a factor on the least masses

    def propose(self, left: Leftovers, fruitless: int) -> Fits:
        if fruitless and self._thorough:
            self._depth = _DEEPER
        self._work.passes += 1
        frame, task = self._frame, self._task(left)
        cells, found = np.zeros((1, LOG_MASS + 1)), [np.empty((0, KERNEL_WIDTH))]
        for level, parts in self._levels():
            children = np.empty((parts * len(cells), LOG_MASS + 1))
            vague, resolved = halve(frame.measured, task, level, cells, children)
            if resolved:
                found.append(_as_kernels(self._heaviest(children[-resolved:]), level.sides))
            if not vague:
                break
            cells = self._heaviest(children[:vague])
        return frame.fit(np.concatenate(found), taken=left.taken)

    def overlooks(self, fruitless: int) -> float:
        if not (fruitless and self._thorough):
            return 1.0
        # The same look would find the same. A deeper one is for measurements that can hardly be clutter.
        return 0.0 if self._depth < 1 or self._work.cut_short else NEVER

    @property
    def _thorough(self) -> bool:
        return self._work.passes > 1

    @property
    def _least_mass(self) -> float:
        frame = self._frame
        if not self._thorough:  # the first look is for the plain sources, which stand out the less, the more there are
            return max(_FIRST_MASS / max(frame.expected, 2.0) ** 1.5, _LATER_MASS)
        # A cell must be smaller than the gaps in the clutter before it can stand out, and by then its prior is small.
        return self._depth * min(_LATER_MASS, _MASS_IN_CLUTTER / frame.clutter_mean**frame.setup.region.dimension)

    def _task(self, left: Leftovers) -> Task:
        frame, p_d = self._frame, min(self._frame.p_d, _SUREST_DETECTION)
        # Against much less than one other measurement, any single one would prove a source.
        densities = frame.clutter * (max(frame.clutter_mean + frame.p_d * left.sources, 1.0) / frame.clutter_mean)
        return Task(
            odds=left.available * (p_d / (1 - p_d) / densities)[frame.sensor_of],
            densities=densities,
            log_all_miss=frame.sensors * math.log(1 - p_d),
            resolved_below=_RESOLVED * frame.sensors * p_d,
            block=np.empty(1, CELLS),
            views=np.empty(len(frame.setup.receivers), VIEW),
        )

    def _levels(self) -> Iterator[tuple[Level, int]]:
        """Ever smaller cells, and how many a parent has."""
        sides = tuple(self._frame.setup.region.sides.tolist())
        log_prior, least = math.log(max(self._frame.expected, 1.0)), math.log(self._least_mass)
        least_resolved = max(least, math.log(self._depth * NEGLIGIBLE))
        shortest = min(self._frame.setup.baselines.tolist())
        while True:
            sides, steps, parts, too_near = _halved(sides, shortest)
            log_prior -= math.log(parts)
            yield Level(sides, steps, log_prior, least, least_resolved, too_near), parts

    def _heaviest(self, cells: Floats) -> Floats:
        if len(cells) <= _FEWEST_KEPT:
            return cells
        # True masses would sum to the sources expected. Sensors that nearly repeat each other inflate a whole surface.
        plausible, affordable = (
            round(max(self._frame.expected, 1.0) / self._least_mass),
            _MOST_CELLS // self._frame.sensors,
        )
        room = max(min(plausible, affordable), _FEWEST_KEPT)
        if len(cells) <= room:
            return cells
        self._work.cut_short |= affordable < plausible
        # In their order, since neighbours meet the same few measurements.
        return cells[np.sort(np.argpartition(cells[:, LOG_MASS], -room)[-room:])]


@lru_cache(maxsize=256)
def _halved(sides: Vector, shortest_baseline: float) -> tuple[Vector, Vector, int, float]:
    """The parts' sides, steps, number and `too_near`. Only the long sides are halved, so cells tend to cubes."""
    (x, y, z), long = sides, max(sides) / 2
    steps = x / 4 * (x > long), y / 4 * (y > long), z / 4 * (z > long)
    sides = x - 2 * steps[0], y - 2 * steps[1], z - 2 * steps[2]
    too_near = 1 / (_NEAR * max(sides)) if max(sides) > _WITHIN_ARRAY * shortest_baseline else math.inf
    return sides, steps, 2 ** (3 - steps.count(0.0)), too_near


def _as_kernels(cells: Floats, sides: Vector) -> Floats:
    kernels, (xx, yy, zz) = np.empty((len(cells), KERNEL_WIDTH)), (side * side / 12 for side in sides)
    kernels[:, MEAN], kernels[:, COVARIANCE] = cells[:, MEAN], (xx, 0.0, 0.0, yy, 0.0, zz)
    return kernels
