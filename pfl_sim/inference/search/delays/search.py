"""PFL-R from a frame's measurements to its estimate: gather candidates, and choose among them."""

import math

import numpy as np

from pfl_sim.inference.estimate import Diagnostics, Estimate
from pfl_sim.inference.methods import Method
from pfl_sim.inference.paper.delays.births import tiled_births
from pfl_sim.inference.search.delays.flow_passes import FlowPasses
from pfl_sim.inference.search.delays.gathering import Candidates, Proposer, gather
from pfl_sim.inference.search.delays.repeats import contenders, distinct
from pfl_sim.inference.search.delays.selection import challenge, fill, settle
from pfl_sim.inference.search.delays.structures import Fits, FrameFitter, sources_counted
from pfl_sim.inference.search.delays.subdivision import Subdivision
from pfl_sim.inference.search.delays.uncertainty import too_crowded, with_uncertainty
from pfl_sim.inference.search.delays.weighing import weigh
from pfl_sim.model.compiled.algebra import MEAN
from pfl_sim.model.geometry import Floats, Setup

_RESTARTS = 32  # starting points in the search for a second root, which four receivers often have
_FEWEST_EXPECTED = 0.2  # sources, in a frame with no more measurements than its clutter


def search(setup: Setup, ranges: list[Floats], method: Method, rng: np.random.Generator) -> Estimate:
    """`setup` is centred, and each sensor's `ranges` are sorted."""
    frame, work = FrameFitter(setup, ranges, method.expected_sources or sources_suggested(setup, ranges)), Diagnostics()
    return choose(frame, gather(frame, proposer_for(frame, method, rng, work), work), work)


def proposer_for(frame: FrameFitter, method: Method, rng: np.random.Generator, work: Diagnostics) -> Proposer:
    return FlowPasses(frame, method, rng, work) if method.proposes_by_flow else Subdivision(frame, work)


def sources_suggested(setup: Setup, ranges: list[Floats]) -> float:
    """The prior number of sources: what the measurements exceed the clutter by, less one standard error.

    Without that margin, a frame that happens to have much clutter would also lower the bar for a ghost.
    """
    sources, error = sources_counted(setup, ranges)
    return max(sources - error, _FEWEST_EXPECTED)


def choose(frame: FrameFitter, candidates: Candidates, work: Diagnostics) -> Estimate:
    """The best explanation of the frame by these candidates, with its doubts."""
    pool, believed = candidates.pool, int(np.count_nonzero(candidates.existence > 0.5))
    chosen = settle(frame, fill(frame, fill(frame, Fits.none(frame.sensors), pool[:believed]), pool[believed:]))
    pool = contenders(frame, _other_roots(frame, chosen)) + pool
    chosen, losers = challenge(frame, chosen, pool)
    weighed = weigh(frame, distinct(frame, chosen + pool), candidates.unfound)
    found = with_uncertainty(frame, chosen, losers, weighed, work)
    work.crowded = too_crowded(frame, found)
    return found


def _other_roots(frame: FrameFitter, chosen: Fits) -> Fits:
    """Fits of the same picks from other starts, since the same delays can have two solutions.

    A nearly flat array hardly tells a source from its reflection, and the fewest receivers that fix a
    position can also fix a second one anywhere.
    """
    setup, kernels = frame.setup, chosen.kernels.copy()
    kernels[:, MEAN] = setup.plane.mirror(kernels[:, MEAN])
    pairs_of_fewest = math.comb(setup.unknowns + 1, 2)
    sparse = chosen.picks[(chosen.picks >= 0).sum(axis=1) <= pairs_of_fewest]
    if not len(sparse):
        return frame.fit(kernels, chosen.picks)
    starts = np.tile(tiled_births(setup, _RESTARTS).kernels, (len(sparse), 1))
    return frame.fit(np.vstack([kernels, starts]), np.vstack([chosen.picks, sparse.repeat(_RESTARTS, axis=0)]))
