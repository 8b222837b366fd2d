"""What a case of the arrivals problem is given, and what a run of it records."""

from pfl_sim import limits
from pfl_sim.experiment.problem import Case
from pfl_sim.inference.paper.arrivals.settings import ONLY_FOR_DELAYS, unsupported_setting, warn_of_idle_settings
from pfl_sim.problems.arrivals.scenario import ArrivalScenario
from pfl_sim.problems.tdoa.case import TdoaCase, TdoaRecord
from pfl_sim.validation import invalid

# Half the limit, so that no run's random number of arrivals comes near it.
_MOST_ARRIVALS = limits.MEASUREMENTS_PER_SENSOR // 2


class ArrivalCase(TdoaCase):
    scenario: ArrivalScenario = ArrivalScenario()  # type: ignore[assignment]

    def check(self) -> None:
        method, arrivals = self.method, self.scenario.most_arrivals
        if key := unsupported_setting(method):
            raise invalid(ONLY_FOR_DELAYS, "method", key)
        warn_of_idle_settings(method)
        given = f"sources, echoes and clutter_mean give {arrivals:g} arrivals at one receiver"
        if arrivals > _MOST_ARRIVALS:
            raise invalid(f"{given}; the limit is {_MOST_ARRIVALS}", "scenario")
        if method.kind.diffusion is None and method.samples * arrivals > limits.STORED_PARTICLES / 2:
            raise invalid(
                f"{given}; the limit of BS's samples x arrivals is {limits.STORED_PARTICLES / 2:g}", "scenario"
            )
        if not method.kind.refined and (method.kernels or 0) * arrivals**2 > limits.KERNEL_LOAD:
            raise invalid(f"{given}; the limit of kernels x arrivals^2 is {limits.KERNEL_LOAD:g}", "scenario")

    identity = Case.identity


class ArrivalRecord(TdoaRecord):
    true_times: list[float]  # s, of the emissions in `truth`
    estimated_times: list[float]

    def fits(self, case: TdoaCase) -> bool:
        return super().fits(case) and (len(self.true_times), len(self.estimated_times)) == (
            self.n_true,
            self.n_estimated,
        )
