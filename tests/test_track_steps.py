"""The tracker's compiled steps against the matrix forms, with all axes free and with one fixed."""

import numpy as np
import pytest
from scipy import stats

from pfl_sim.model.geometry import Region
from pfl_sim.tracking.gaussians import confine, log_density
from pfl_sim.tracking.motion import Motion, Stated, process_noise
from pfl_sim.tracking.points import newborn
from pfl_sim.tracking.scans import Detections
from pfl_sim.tracking.stepping import predicted_to, update


@pytest.fixture(params=[50.0, 0.0], ids=["3-D", "2-D"])
def motion(request):
    half = np.array([50.0, 50.0, request.param])
    return Motion(Region(-half, half), 0.7, 2.0, 5.0, 1.0, Stated(), learnt=True)


def spread(motion, size=3):
    root = np.random.default_rng(size).standard_normal((size, size)) * np.resize(motion.free, size)[:, None]
    return root @ root.T


def heard(position, covariance):
    return Detections(position[None], covariance[None], np.array([200.0]), np.array([[4, -1, 7]]), np.zeros(1))


@pytest.mark.parametrize("step", [1.5, -1.5])
def test_a_step_is_the_kalman_filters(motion, step):
    point = newborn(heard(motion.free, spread(motion)), 0, 0.0, 0.0, 0.9, motion)
    point["mean"], point["covariance"] = np.arange(6) * np.tile(motion.free, 2), spread(motion, 6)
    point["strength"] = 100.0  # past its first frame
    F, (Q,) = np.eye(6) + step * np.eye(6, k=3), process_noise(np.array([step]), np.array([0.7**2]), motion)
    mean, P = F @ point["mean"][0], F @ point["covariance"][0] @ F.T + Q
    gain = P[:, :3] @ np.linalg.inv(P[:3, :3] + np.eye(3))
    mean, P = mean + gain @ (2 * motion.free - mean[:3]), P - gain @ P[:3]

    point = predicted_to(point, 1, step, motion)
    update(point, heard(mean[:3], P[:3, :3]), motion)
    np.testing.assert_allclose(point["mean"][0], mean, atol=1e-10)
    np.testing.assert_allclose(point["covariance"][0], P, atol=1e-10)
    assert (point["heard_in"].item(), point["picks"].tolist()) == (1, [[4, -1, 7]])


def test_a_density_leaves_out_the_fixed_axis(motion):
    offset, covariance, free = np.array([1.0, -2.0, 0.5]) * motion.free, spread(motion), motion.region.free
    expected = stats.multivariate_normal(cov=covariance[np.ix_(free, free)]).logpdf(offset[free])
    assert log_density(offset, covariance, motion) == pytest.approx(expected)


def test_a_position_outside_is_conditioned_on_the_wall(motion):
    outside, covariance = np.array([53.0, 0.0, 0.0]), spread(motion)
    inside = confine(outside[None], covariance[None], motion)
    np.testing.assert_allclose(inside[0], outside - 3 * covariance[0] / covariance[0, 0])
