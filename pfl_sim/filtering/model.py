"""The state-space model, which every filter runs on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.filtering.functions import ModelFunction, as_angles, stacked, wrapped
from pfl_sim.filtering.noise import GaussianLaw, Law, MarginalLaw, StateLaw, as_covariance, as_law, is_distribution
from pfl_sim.filtering.steps import Clock, Step, UserFunction, takes_states, usual_step
from pfl_sim.flow.migration import Gaussian
from pfl_sim.model.geometry import Floats, Indices

_PROBES = 7  # states at which a model is tried


class Trajectory(NamedTuple):
    """States (steps, n) and their measurements (steps, m), from step 1 on."""

    states: Floats
    measurements: Floats


@contextmanager
def at_step(number: Callable[[], int]) -> Iterator[None]:
    """Have any exception say at which step it arose. Overflow is how a filter diverges, and shows in its result."""
    try:
        with np.errstate(all="ignore"):
            yield
    except Exception as error:
        error.add_note(f"at step {number()}")
        raise


class StateSpaceModel:
    """x_k = transition(x_(k-1)) + process noise, and z_k = measurement(x_k) + measurement noise, for k = 1, 2, ...

    A function maps states of shape (points, n) to (points, n) or (points, m). By their names, its further arguments
    ask for the step's number `k`, its time `t`, its length `dt` or the known input `u`. Everything is tried on a few
    states at once, so that a fault shows here and not in mid-run.

    Args:
        prior: the `Gaussian` of x_0. Its covariance may be singular. A plain vector is a known start.
        transition: a function, a matrix, or a number that multiplies the state.
        process_noise: a variance, n variances or a covariance, which may be singular; or a function that gives one,
            of any of k, t, dt and u, and first of `x` if it depends on the states; or a SciPy distribution, drawn
            for each entry; or a `Noise`.
        measurement: as `transition`.
        measurement_noise: as `process_noise`, but not singular.
        jacobian: that of `measurement`, from states to (points, m, n) or from one state to (m, n). It is checked
            against central differences, which are used if it is left out.
        transition_jacobian: the same for `transition`.
        angles: which entries of a measurement are angles in radians, counted from 0.
        state_angles: the same for the state.
        dt: the length of a step, where a run gives no times.
        u: the input, where a run gives none.
    """

    def __init__(
        self,
        prior: Gaussian | ArrayLike,
        transition: Callable[..., ArrayLike] | ArrayLike,
        process_noise: Any,
        measurement: Callable[..., ArrayLike] | ArrayLike,
        measurement_noise: Any,
        *,
        jacobian: Callable[..., ArrayLike] | None = None,
        transition_jacobian: Callable[..., ArrayLike] | None = None,
        angles: Sequence[int] = (),
        state_angles: Sequence[int] = (),
        dt: float | None = None,
        u: ArrayLike | None = None,
    ) -> None:
        self.prior, usual = _as_prior(prior), usual_step(dt, u)
        n, rng = len(self.prior.mean), np.random.default_rng(0)
        with np.errstate(all="ignore"):
            count = _PROBES + (n == _PROBES)  # never n, so that rows cannot be mistaken for columns
            probes = draws_from(self.prior, count, rng)
            self._process = _Source(process_noise, "process_noise", probes, probes, usual)
            process = self._process.at(usual)
            scales = _scales(self.prior.covariance, process.mean_covariance(probes, probes))

            probes = np.where(np.isfinite(noisy := process.sample(rng, probes, probes)), noisy, probes)
            f = ModelFunction(transition, "transition", probes, scales, usual)
            if f.size != n:
                raise InputError(f"transition should give {n} values for a state, as the prior has, got {f.size}")
            f.angles = as_angles(state_angles, n, "state_angles")
            f.add_offset(process.offset)

            moved = f(probes, usual)
            h = ModelFunction(measurement, "measurement", np.where(np.isfinite(moved), moved, probes), scales, usual)
            self._sensor = _Source(measurement_noise, "measurement_noise", h(h.probes, usual), h.probes, usual, False)
            sensor = self._sensor.at(usual)
            h.angles = as_angles(angles, h.size, "angles")
            h.add_offset(sensor.offset)

            if transition_jacobian is not None:
                f.use_jacobian(transition_jacobian, "transition_jacobian")
            if jacobian is not None:
                h.use_jacobian(jacobian, "jacobian")
            _try_noise(f, process, "process_noise", rng)
            _try_noise(h, sensor, "measurement_noise", rng)
        self._parts = Parts(self.prior, f, process, h, sensor, scales, usual)

    def __repr__(self) -> str:
        return f"<StateSpaceModel of {self._parts.f.size} states and {self._parts.h.size} measurements>"

    def simulate(
        self,
        steps: int,
        rng: np.random.Generator | int | None = None,
        *,
        times: ArrayLike | None = None,
        inputs: ArrayLike | None = None,
        start_time: float | None = None,
    ) -> Trajectory:
        """Draw x_0 from the prior, and then the states and the measurements of steps 1 to `steps`.

        `times`, `inputs` and `start_time` are as in `run_filter`.
        """
        if not (isinstance(steps, int | np.integer) and steps >= 1):
            raise InputError(f"steps should be a whole number of at least 1, got {quoted(steps)}")
        rng = np.random.default_rng(rng)
        state, states, measurements = draws_from(self.prior, 1, rng), list[Floats](), list[Floats]()
        series = clock_of(self, start_time).series(steps, times, inputs)
        with at_step(lambda: len(measurements) + 1):
            for step in series:
                model = Parts.of(self, step)
                state = _draw(model.f, model.process, state, step, rng)
                states.append(state[0])
                measurements.append(_draw(model.h, model.sensor, state, step, rng)[0])
        return Trajectory(np.array(states), wrapped(np.array(measurements), self._parts.h.angles))


def clock_of(model: StateSpaceModel, start_time: float | None = None) -> Clock:
    parts = model._parts
    return Clock(parts.step, parts.f.asks | parts.h.asks | model._process.asks | model._sensor.asks, start_time)


class Parts(NamedTuple):
    """The inside of a model at one step, which filters use and which is no part of the public API."""

    prior: Gaussian
    f: ModelFunction
    process: Law
    h: ModelFunction
    sensor: Law
    scales: Floats  # a small change of each entry of the state
    step: Step

    @property
    def width(self) -> int:
        """The numbers in a state or in a measurement, whichever has more."""
        return max(self.f.size, self.h.size)

    @property
    def matrix_size(self) -> int:
        """The numbers in a flow's largest matrix, which is P or H."""
        return self.f.size * self.width

    @classmethod
    def of(cls, model: StateSpaceModel, step: Step | None = None) -> "Parts":
        if step is None:
            return model._parts
        prior, f, _, h, _, scales, _ = model._parts
        return cls(prior, f, model._process.at(step), h, model._sensor.at(step), scales, step)

    def moved(self, points: Floats, rng: np.random.Generator) -> Floats:
        """Through the transition, with its noise."""
        return self.process.sample(rng, self.f(points, self.step), points)

    def seeing(self, seen: Indices) -> "Parts":
        """With only these entries of a measurement, which may be none."""
        sensor: Law = MarginalLaw(self.sensor, partial(self.h, step=self.step), seen)
        if isinstance(self.sensor, GaussianLaw) or not len(seen):
            whole = self.sensor.covariance if isinstance(self.sensor, GaussianLaw) else np.empty((0, 0))
            sensor = GaussianLaw(whole[np.ix_(seen, seen)])
        return self._replace(h=self.h.only(seen), sensor=sensor)


def draws_from(prior: Gaussian, count: int, rng: np.random.Generator) -> Floats:
    centres = np.tile(prior.mean, (count, 1))
    return GaussianLaw(prior.covariance).sample(rng, centres, centres)


class _Source:
    """A noise as the user gave it, which has a law at each step. It is tried at `states`, which gave `centres`."""

    def __init__(
        self, given: Any, name: str, centres: Floats, states: Floats, usual: Step, may_vanish: bool = True
    ) -> None:
        self._name, self._size, self._may_vanish = name, centres.shape[1], may_vanish
        self._of_states: Callable[[Floats, Step], Floats] | None = None
        self._function: UserFunction | None = None
        self.asks: set[str] = set()
        if not callable(given) or is_distribution(given):
            self._law = self._checked(as_law(given, self._size, name))
            return
        self._function = UserFunction(given, name, usual, takes_states(given))
        self.asks, self._answer = self._function.asks, np.empty(0)
        if takes_states(given):
            self._of_states, self._singular = stacked(self._function, states, usual, flat=False), False
            tried = self.at(usual).covariances(centres, states)
            laws = [self._from(covariance) for covariance in tried[np.isfinite(tried).all(axis=(1, 2))]]
            self._singular = any(law.singular for law in laws)

    def _checked(self, law: Law) -> Law:
        if law.singular and not self._may_vanish:
            raise InputError(f"{self._name} should be positive definite: no measurement can be exact")
        return law

    def _from(self, covariance: Floats) -> Law:
        return self._checked(GaussianLaw(as_covariance(covariance, self._size, self._name)))

    def at(self, step: Step) -> Law:
        if function := self._of_states:
            return StateLaw(lambda states: function(states, step), self._name, self._singular)
        if self._function and not np.array_equal(answer := self._function(None, step), self._answer):
            self._law, self._answer = self._from(answer), answer.copy()
        return self._law


def _as_prior(given: Any) -> Gaussian:
    if isinstance(given, Gaussian):
        mean, covariance = given.mean, given.covariance
    else:
        try:
            mean, covariance = np.atleast_1d(np.array(given, float)), np.array(0.0)
        except (TypeError, ValueError):
            mean = np.empty(0)
    if mean.ndim != 1 or not mean.size or not np.isfinite(mean).all():
        raise InputError(
            f"prior should be a finite pfl_sim.Gaussian, or a vector for a known start, got {quoted(given)}"
        )
    return Gaussian(mean, as_covariance(covariance, len(mean), "the prior's covariance"))


def _scales(*covariances: Floats) -> Floats:
    """Each entry's least standard deviation that is not zero, or else 1."""
    variances = np.array([np.diag(covariance) for covariance in covariances])
    return np.sqrt(np.nan_to_num(np.where(variances > 0, variances, np.inf).min(axis=0), posinf=1.0))


def _try_noise(function: ModelFunction, law: Law, name: str, rng: np.random.Generator) -> None:
    centres = function(function.probes, function.usual)
    kept = np.isfinite(centres).all(axis=1)
    centres, states = centres[kept], function.probes[kept]
    if not np.isfinite(law.log_density(law.sample(rng, centres, states), centres, states)).any():
        raise InputError(f"{name}.log_density should be finite at the values that {name}.sample gives")
    if not law.singular and np.isnan(law.precision(centres, states).diagonal).any(axis=1).all():
        raise InputError(f"{name}.covariance should give positive variances")
    for entry in function.angles:
        if law.mean_covariance(centres, states)[entry, entry] > np.pi**2 / 3:  # that of a uniform angle
            warn(f"{name} leaves nothing of the angle in entry {entry}; if it is in degrees, convert it to radians")
        elif np.abs(centres[:, entry]).max() > 4 * np.pi:
            warn(
                f"{function.name} gives an angle of over two turns in entry {entry}; it should be radians, not degrees"
            )


def _draw(function: ModelFunction, law: Law, state: Floats, step: Step, rng: np.random.Generator) -> Floats:
    centre = function(state, step)
    value = law.sample(rng, centre, state) if np.isfinite(centre).all() else centre
    if not np.isfinite(value).all():
        raise InputError(
            f"{function.name} with its noise gave {quoted(value[0].tolist())} for the state {quoted(state[0].tolist())}"
        )
    return value
