"""What both searches take to be too small to matter."""

import math

from pfl_sim.model.picks import RIVAL_ODDS

NEGLIGIBLE = 1e-3  # a probability, or a gain in log evidence, which changes a probability by less than that
CONTENDER = math.log(RIVAL_ODDS)  # a fit or a pick with lower log odds cannot matter, even as a rival
# A challenger is tried if its evidence covers this share of the damage that it does, since those that it robs may
# find other measurements. It saves only time.
OWN_SHARE = 0.5
