"""The ways in which an array may differ from what was stated of it, one to a file.

To add one, subclass `base.Correction` and list it here. `calibration.diagnosis` fits all of them together, and
chooses between them by their evidence.
"""

from pfl_sim.recordings.corrections.base import Correction
from pfl_sim.recordings.corrections.clock import CLOCK
from pfl_sim.recordings.corrections.position import POSITION
from pfl_sim.recordings.corrections.speed import SPEED

CORRECTIONS: tuple[Correction, ...] = (CLOCK, POSITION, SPEED)
