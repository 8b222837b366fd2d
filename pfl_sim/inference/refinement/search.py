"""PFL-R: short passes of the sensor loop propose sources, until no more are likely to be found.

Each pass takes a few sensors in a new random order, and only the measurements that no trusted source
explains. What one pass loses a later one finds, in a frame that has become emptier.
"""

import math

import numpy as np
from scipy.special import bdtr

from pfl_sim.inference.births import tiled_births
from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.refinement.frame import Fits, Frame
from pfl_sim.inference.refinement.proposer import FlowProposer
from pfl_sim.inference.refinement.selection import challenge, distinct, fill, settle
from pfl_sim.inference.refinement.uncertainty import hedge
from pfl_sim.inference.sensor_loop import detection_probability
from pfl_sim.model.geometry import Floats, Mask, Setup

_CATCHES = 0.85  # the chance that a pass finds a source which its first sensors detect
_SURE = 1e-3  # the odds of an overlooked source at which the search ends
_PATIENCE = 12  # fruitless passes at which it ends regardless
_DOUBTFUL = 0.02  # a source may be a ghost if so few detections are less likely than this
_SECOND_LOOKS = 8  # fruitless passes that a doubtful source is given
_RESTARTS = 32  # starting points in the search for a second root
_PROGRESS = 1.0  # in log evidence
_FEWEST_EXPECTED = 0.2


def search(
    setup: Setup,
    ranges: list[Floats],
    method: Method,
    rng: np.random.Generator,
    proposer_type: type[FlowProposer] = FlowProposer,
) -> Estimate:
    """`setup` is centred, and each sensor's `ranges` are sorted. The benchmarks swap the proposer."""
    expected = method.expected_sources or sources_suggested(setup, ranges)
    frame, diagnostics = Frame(setup, ranges, expected), Diagnostics()
    proposer = proposer_type(frame, ranges, expected, method, rng, diagnostics)
    chosen = pool = Fits.none(len(ranges))
    while True:
        fruitless = 0
        while (open_to_search := _worth_searching(frame, chosen, fruitless)) is not None:
            found, before = proposer.propose(open_to_search, fruitless), chosen.total
            if len(found):
                pool += found
                chosen = settle(frame, fill(frame, chosen, found))
            fruitless = 0 if chosen.total > before + _PROGRESS else fruitless + 1
        before = chosen.total
        pool = distinct(pool + _other_roots(frame, chosen))
        chosen, losers = challenge(frame, chosen, pool)
        if chosen.total <= before + _PROGRESS:
            return hedge(frame, chosen, losers, diagnostics)


def sources_suggested(setup: Setup, ranges: list[Floats]) -> float:
    """The prior number of sources: what the measurements exceed the clutter by, less one standard error.

    Without that margin, a frame that happens to have much clutter would also lower the bar for a ghost.
    """
    surplus = sum(map(len, ranges)) / len(ranges) - setup.clutter_mean - math.sqrt(setup.clutter_mean / len(ranges))
    return max(surplus / detection_probability(setup), _FEWEST_EXPECTED)


def _worth_searching(frame: Frame, chosen: Fits, fruitless: int) -> Mask | None:
    """The measurements for the next pass, or None if it is time to stop."""
    setup, p_d = frame.setup, detection_probability(frame.setup)
    if fruitless < _SECOND_LOOKS:
        trusted = bdtr((chosen.picks >= 0).sum(axis=1), len(setup.pairs), p_d) >= _DOUBTFUL
        if not trusted.all():
            return ~frame.taken_by(chosen[trusted])[:-1]
    left = ~frame.taken_by(chosen)[:-1]
    # Going by their number alone, the odds that the measurements left hold one more source.
    counts = np.bincount(frame.sensor_of[left], minlength=len(setup.pairs))
    log_odds = frame.log_unseen + np.log1p(counts * frame.detection_odds).sum()
    hopeful = log_odds + fruitless * math.log(1 - _CATCHES * p_d**3) > math.log(_SURE)
    return left if hopeful and fruitless < _PATIENCE and left.any() else None


def _other_roots(frame: Frame, chosen: Fits) -> Fits:
    """Fits of the same picks from other starts, since the same delays can have two solutions.

    A nearly flat array hardly tells a source from its reflection, and the fewest receivers that fix a
    position can also fix a second one anywhere.
    """
    setup, kernels = frame.setup, chosen.kernels.copy()
    kernels[:, :3] = setup.mirror(kernels[:, :3])
    pairs_of_fewest = math.comb(setup.region.dimension + 1, 2)
    sparse = chosen.picks[(chosen.picks >= 0).sum(axis=1) <= pairs_of_fewest]
    if not len(sparse):
        return frame.fit(kernels, chosen.picks)
    starts = np.tile(tiled_births(setup, _RESTARTS).kernels, (len(sparse), 1))
    return frame.fit(np.vstack([kernels, starts]), np.vstack([chosen.picks, sparse.repeat(_RESTARTS, axis=0)]))
