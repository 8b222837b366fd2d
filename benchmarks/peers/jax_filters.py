"""Filters in JAX. Each is compiled whole, with the model, once for all the runs."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.peers.models import Method, Task, measurement

jax.config.update("jax_enable_x64", True)


def _compiled(means: Callable[..., Any]) -> Method:
    jitted = jax.jit(means)
    return lambda run: np.asarray(jitted(run["mean"], run["covariance"], run["measurements"], run["seed"]))


def _transition(task: Task) -> Callable[[Any], Any]:
    F = task["F"]
    return partial(jnp.multiply, np.diag(F)) if np.array_equal(F, np.diag(np.diag(F))) else partial(jnp.dot, F)


def dynamax_ekf(task: Task) -> Method:
    from dynamax.nonlinear_gaussian_ssm import ParamsNLGSSM, extended_kalman_filter

    def means(mean: Any, covariance: Any, measurements: Any, seed: Any) -> Any:
        model = ParamsNLGSSM(mean, covariance, _transition(task), task["Q"], measurement(task, jnp), task["R"])
        return extended_kalman_filter(model, measurements, output_fields=["filtered_means"]).filtered_means

    return _compiled(means)


class _Sampling:
    """The model for one particle."""

    def __init__(self, task: Task) -> None:
        self._f, self._h = _transition(task), measurement(task, jnp)
        self._root, self._precisions = np.linalg.cholesky(task["Q"]), 1 / np.diag(task["R"])

    def move(self, key: Any, state: Any) -> Any:
        return self._f(state) + self._root @ jax.random.normal(key, state.shape)

    def log_likelihood(self, value: Any, state: Any) -> Any:
        return -0.5 * jnp.sum(self._precisions * (value - self._h(state)) ** 2)


def smcx_bootstrap(task: Task) -> Method:
    import smcx

    model = _Sampling(task)

    def means(mean: Any, covariance: Any, measurements: Any, seed: Any) -> Any:
        def start(key: Any, count: int) -> Any:
            return jax.random.multivariate_normal(key, mean, covariance, (count,))

        found = smcx.bootstrap_filter(
            jax.random.key(seed), start, model.move, model.log_likelihood, measurements, task["samples"]
        )
        return smcx.weighted_mean(found)

    return _compiled(means)


def smcx_single(task: Task) -> Method:
    """In float32, which is JAX's default."""
    jax.config.update("jax_enable_x64", False)
    return smcx_bootstrap(task)


def cuthbert_bootstrap(task: Task) -> Method:
    """Step by step, as its docs filter online, so that no history of the particles is kept."""
    from cuthbert.smc.particle_filter import build_filter
    from cuthbertlib.resampling import adaptive, systematic

    model, resampling = _Sampling(task), adaptive.ess_decorator(systematic.resampling, 0.5)

    def means(mean: Any, covariance: Any, measurements: Any, seed: Any) -> Any:
        # It moves the particles before their first measurement, so it starts from the state before that.
        back = np.linalg.inv(task["F"])
        variances, axes = jnp.linalg.eigh(back @ (covariance - task["Q"]) @ back.T)
        root = axes * jnp.sqrt(variances.clip(0))
        method = build_filter(
            init_sample=lambda key: back @ mean + root @ jax.random.normal(key, mean.shape),
            propagate_sample=lambda key, state, value: model.move(key, state),
            log_potential=lambda before, state, value: model.log_likelihood(value, state),
            n_filter_particles=task["samples"],
            resampling_fn=resampling,
        )

        def step(state: Any, given: Any) -> Any:
            value, key = given
            state = method.filter_combine(state, method.filter_prepare(value, key=key))
            return state, jax.nn.softmax(state.log_weights) @ state.particles

        keys = jax.random.split(jax.random.key(seed), len(measurements) + 1)
        first = method.init_prepare(key=keys[0])._replace(model_inputs=measurements[0])
        return jax.lax.scan(step, first, (measurements, keys[1:]))[1]

    return _compiled(means)
