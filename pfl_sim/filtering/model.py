"""The state-space model, which every filter runs on."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from pfl_sim.errors import InputError, quoted
from pfl_sim.filtering.functions import ModelFunction, as_angles, wrapped
from pfl_sim.filtering.noise import GaussianLaw, as_covariance, as_law
from pfl_sim.flow.migration import Gaussian
from pfl_sim.model.geometry import Floats

_PROBES = 7  # states at which a model is tried


class Trajectory(NamedTuple):
    """States (steps, n) and their measurements (steps, m), from step 1 on."""

    states: Floats
    measurements: Floats


@contextmanager
def at_step(step: int) -> Iterator[None]:
    """Have any exception say at which step it arose, in a note."""
    try:
        yield
    except Exception as error:
        error.add_note(f"at step {step}")
        raise


class StateSpaceModel:
    """x_k = transition(x_(k-1)) + process noise, and z_k = measurement(x_k) + measurement noise, for k = 1, 2, ...

    A function maps states of shape (points, n) to (points, n) or (points, m). If it has a second argument, that
    is k. Everything is tried on a few states at once, so that a fault shows here and not in mid-run.

    Args:
        prior: the `Gaussian` of x_0. Its covariance may be singular. A plain vector is a known start.
        transition: a function, a matrix, or a number that multiplies the state.
        process_noise: a variance, n variances or a covariance, which may be singular; or a frozen SciPy
            distribution, drawn for each entry; or a `Noise`.
        measurement: as `transition`.
        measurement_noise: as `process_noise`, but not singular.
        jacobian: that of `measurement`, from states to (points, m, n) or from one state to (m, n). It is checked
            against central differences, which are used if it is left out.
        transition_jacobian: the same for `transition`.
        angles: which entries of a measurement are angles in radians, counted from 0.
        state_angles: the same for the state.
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
    ) -> None:
        self.prior = _as_prior(prior)
        n = len(self.prior.mean)
        self._start = GaussianLaw(self.prior.covariance)
        self._process = as_law(process_noise, n, "process_noise")
        if self._process.varies:
            raise InputError("process_noise.covariance should be fixed; only a measurement's may be a function")
        self._scales = _scales(self.prior.covariance, self._process.covariance)

        rng = np.random.default_rng(0)
        with np.errstate(all="ignore"):
            count = _PROBES + (n == _PROBES)  # never n, so that rows cannot be mistaken for columns
            probes = self._process.sample(rng, self._start.sample(rng, np.tile(self.prior.mean, (count, 1))))
            self._f = ModelFunction(transition, "transition", probes, self._scales)
            if self._f.size != n:
                raise InputError(f"transition should give {n} values for a state, as the prior has, got {self._f.size}")
            self._f.angles = as_angles(state_angles, n, "state_angles")
            self._f.add_offset(self._process.offset)

            moved = self._f(probes, 1)
            self._h = ModelFunction(
                measurement, "measurement", np.where(np.isfinite(moved), moved, probes), self._scales
            )
            self._sensor = as_law(measurement_noise, self._h.size, "measurement_noise")
            if self._sensor.singular:
                raise InputError("measurement_noise should be positive definite: no measurement can be exact")
            self._h.angles = as_angles(angles, self._h.size, "angles")
            self._h.add_offset(self._sensor.offset)

            if transition_jacobian is not None:
                self._f.use_jacobian(transition_jacobian, "transition_jacobian")
            if jacobian is not None:
                self._h.use_jacobian(jacobian, "jacobian")
            _try_law(self._process, moved, "process_noise", rng)
            _try_law(self._sensor, self._h(moved, 1), "measurement_noise", rng)

    def __repr__(self) -> str:
        return f"<StateSpaceModel of {self._f.size} states and {self._h.size} measurements>"

    def simulate(self, steps: int, rng: np.random.Generator | int | None = None) -> Trajectory:
        """Draw x_0 from the prior, and then the states and the measurements of steps 1 to `steps`."""
        if not (isinstance(steps, int | np.integer) and steps >= 1):
            raise InputError(f"steps should be a whole number of at least 1, got {quoted(steps)}")
        rng = np.random.default_rng(rng)
        state, states, measurements = self._start.sample(rng, self.prior.mean[None]), [], []
        for step in range(1, steps + 1):
            with at_step(step), np.errstate(all="ignore"):
                state = _draw(self._f, self._process, state, step, rng)
                states.append(state[0])
                measurements.append(_draw(self._h, self._sensor, state, step, rng)[0])
        return Trajectory(np.array(states), wrapped(np.array(measurements), self._h.angles))


class Parts(NamedTuple):
    """The inside of a model, which filters use and which is no part of the public API."""

    prior: Gaussian
    start: GaussianLaw  # of x_0 about the prior's mean
    f: ModelFunction
    process: GaussianLaw
    h: ModelFunction
    sensor: GaussianLaw
    scales: Floats  # a small change of each entry of the state

    @property
    def width(self) -> int:
        """The numbers in a state or in a measurement, whichever has more."""
        return max(self.f.size, self.h.size)

    @property
    def matrix_size(self) -> int:
        """The numbers in a flow's largest matrix, which is P or H."""
        return self.f.size * self.width

    @classmethod
    def of(cls, model: StateSpaceModel) -> "Parts":
        return cls(model.prior, model._start, model._f, model._process, model._h, model._sensor, model._scales)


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


def _try_law(law: GaussianLaw, centres: Floats, name: str, rng: np.random.Generator) -> None:
    centres = centres[np.isfinite(centres).all(axis=1)]
    if not len(centres):
        return
    if not np.isfinite(law.log_density(law.sample(rng, centres), centres)).any():
        raise InputError(f"{name}.log_density should be finite at the values that {name}.sample gives")
    if np.isnan(law.precision(centres).diagonal).any(axis=1).all():
        raise InputError(f"{name}.covariance should give positive variances")


def _draw(function: ModelFunction, law: GaussianLaw, state: Floats, step: int, rng: np.random.Generator) -> Floats:
    centre = function(state, step)
    value = law.sample(rng, centre) if np.isfinite(centre).all() else centre
    if not np.isfinite(value).all():
        raise InputError(
            f"{function.name} with its noise gave {quoted(value[0].tolist())} for the state {quoted(state[0].tolist())}"
        )
    return value
