"""Random numbers that depend on a seed and a place in the experiment, and on nothing else."""

import numpy as np

_SCENE, _ESTIMATOR = 0, 1


def generator(seed: int, *stream: int) -> np.random.Generator:
    """One of a seed's independent streams. SFC64 is NumPy's fastest."""
    return np.random.Generator(np.random.SFC64(np.random.SeedSequence(seed, spawn_key=stream)))


def scene_generator(seed: int, run: int) -> np.random.Generator:
    """The same for every method and every worker, so that all meet the same scenes."""
    return generator(seed, run, _SCENE)


def estimator_generator(seed: int, run: int) -> np.random.Generator:
    return generator(seed, run, _ESTIMATOR)
