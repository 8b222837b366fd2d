"""The three readings of the paper. docs/reproduction.md has the evidence for each choice."""

from contextlib import suppress
from functools import partial

from pydantic import ValidationError

from pfl_sim.experiment.readings import Data, Reading
from pfl_sim.inference.methods import SUPPLEMENT_FLOWS
from pfl_sim.method_settings import method_name
from pfl_sim.model.settings import RegionSettings
from pfl_sim.problems.tdoa.scenario import PAPER_RECEIVERS

# As the paper's Fig. 1b numbers them.
_NUMBERED_SENSORS = [
    ["up", "down"], ["north", "south"], ["east", "west"],
    ["up", "north"], ["south", "down"], ["up", "west"],
    ["down", "east"], ["north", "east"], ["west", "south"],
]  # fmt: skip
SUPPLEMENT_BOX = {axis: [-500.0, 500.0] for axis in "xyz"}  # m; where the supplement's figure shows the sources to be


def _sensor_order(scenario: Data) -> Data:
    """Another array keeps its own pairs."""
    receivers = scenario.get("receivers", PAPER_RECEIVERS)
    is_papers = isinstance(receivers, dict) and set(receivers) == set(PAPER_RECEIVERS)
    return {"sensors": _NUMBERED_SENSORS} if is_papers else {}


def _supplement_scenario(scenario: Data) -> Data:
    """Another region, or a list of positions, keeps its own sources."""
    box = {}
    with suppress(ValidationError):
        is_papers = RegionSettings.model_validate(scenario.get("region", {})) == RegionSettings()
        box = SUPPLEMENT_BOX if is_papers and not isinstance(scenario.get("sources"), list | tuple) else {}
    return {**_sensor_order(scenario), "source_region": box}


def _for_flows(choices: Data, method: Data) -> Data:
    """Neither the paper's equations nor its supplement show anything of BS, and PFL-R is not the paper's."""
    return {} if method_name(str(method.get("name"))) in ("BS", "PFL-R") else choices


READINGS = {
    "printed": Reading(
        _sensor_order, partial(_for_flows, {"schedule": {"evaluate_at": "end"}, "diffusion_scale": 1.0})
    ),
    "default": Reading(),
    "supplement": Reading(_supplement_scenario, partial(_for_flows, SUPPLEMENT_FLOWS)),
}
