"""The rivals in the benchmarks must do the job that they are timed on."""

import numpy as np
import pytest

from benchmarks import numpy_update
from benchmarks.baseline import measure, pfl_r, with_flow
from benchmarks.consensus import consensus
from benchmarks.kernels import SAMPLES, birth_update
from pfl_sim.flow.compiled.update import unpack
from pfl_sim.inference.estimator import generator
from tests.helpers import shipped


def test_the_numpy_update_equals_the_compiled_one():
    flow, kernels, ranges = birth_update()
    pairs = flow(kernels[:10], 0, ranges, generator(1))
    normals = generator(1).standard_normal((4, SAMPLES), np.float32)[:3].astype(float)
    arguments = kernels[pairs.kernel_of], ranges[pairs.measurement_of], flow.setup.sensors[0], normals
    evidence, means, covariances = numpy_update.update(flow, *arguments)
    good = pairs.ess > 5
    assert good.sum() > 10
    np.testing.assert_allclose(evidence[good], pairs.evidence[good], rtol=1e-3)
    np.testing.assert_allclose(means[good], unpack(pairs.kernels[good])[0], atol=0.2)
    np.testing.assert_allclose(covariances[good], unpack(pairs.kernels[good])[1], rtol=1e-2, atol=100)


def test_the_baselines_solve_the_papers_scenario():
    rivals = (lambda *frame: consensus(*frame, triples=1000, patience=2), with_flow)
    ours, *theirs = np.median(measure(shipped("pfl-r", "runs=30"), pfl_r, *rivals)[0], axis=1)
    assert theirs == pytest.approx([ours, ours], rel=0.05)
