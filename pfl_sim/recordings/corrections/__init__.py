"""The ways in which an array may differ from what was stated of it, one to a file.

To add one, subclass `base.Correction` and list it here. `calibration.diagnosis` fits all of them together, and
chooses between them by their evidence.
"""

from pfl_sim.recordings.corrections.base import Correction
from pfl_sim.recordings.corrections.clock import Clock
from pfl_sim.recordings.corrections.curve import Curve
from pfl_sim.recordings.corrections.position import Position
from pfl_sim.recordings.corrections.speed import Speed
from pfl_sim.recordings.corrections.wind import SOUND_IN_AIR, Wind
from pfl_sim.recordings.request import Request


def corrections_for(request: Request, curve: Curve) -> tuple[Correction, ...]:
    """Those that can be at fault in a recording, whose clocks and speed may follow such a curve."""
    options, stds = request.options, request.site.receivers.position_stds
    windy = SOUND_IN_AIR[0] < options.speed < SOUND_IN_AIR[1] or Wind.option in options.fit
    return Clock(curve), Position(None if stds is None else tuple(stds)), Speed(curve), *[Wind()] * windy
