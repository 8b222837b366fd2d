"""`FlowUpdate` written again in well-vectorised NumPy, to measure what compiling it buys.

It has the compiled path's advantages wherever NumPy can: the rank-one flow, one block of normals for all
pairs, matrix products for transforms and sums, work in place, and chunks that stay in the cache.
"""

import numpy as np

from pfl_sim.flow.compiled.update import FlowUpdate, unpack
from pfl_sim.flow.diffusion import rank_one_form
from pfl_sim.model.geometry import Floats
from pfl_sim.model.tdoa import range_difference_gradients, range_differences

_CHUNK = 8  # pairs


def migrate(flow: FlowUpdate, kernels: Floats, measured: Floats, receivers: Floats) -> tuple[Floats, Floats]:
    gamma, eta = rank_one_form(flow.diffusion, 3)
    (prior_mean, P), R = unpack(kernels), flow.setup.range_std**2
    mean, C = prior_mean, P
    for time, step in zip(flow.schedule.times, flow.schedule.steps, strict=True):
        H = range_difference_gradients(mean, receivers[None])[:, 0]
        residual = measured[:, None] - range_differences(mean, receivers[None])
        u = np.einsum("nij,nj->ni", P, H)
        s = (H * u).sum(axis=1, keepdims=True)
        g = 1 / (R + time * s)
        c = eta * np.sqrt(s * g)
        to_mode = prior_mean - mean + time * g * (residual - (H * (prior_mean - mean)).sum(axis=1, keepdims=True)) * u
        along_u = g * (residual + (gamma - 1) / 2 * (H * to_mode).sum(axis=1, keepdims=True))
        mean = mean + step * (along_u * u + c / 2 * to_mode)
        F = (1 - step * c / 2)[..., None] * np.eye(3) - (step * (1 + gamma) / 2 * g * u)[..., None] * H[:, None]
        Q = c[..., None] * P + (g * (gamma * R * g - c * time) * u)[..., None] * u[:, None]
        C = F @ C @ F.transpose(0, 2, 1) + step * Q
    return mean, C


def update(
    flow: FlowUpdate, kernels: Floats, measured: Floats, receivers: Floats, normals: Floats
) -> tuple[Floats, Floats, Floats]:
    """The evidence, mean and covariance of each pair, computed in the precision of `normals` (3, samples)."""
    mean, C = migrate(flow, kernels, measured, receivers)
    (prior_mean, P), sigma, real = unpack(kernels), flow.setup.range_std, normals.dtype
    L, W = np.linalg.cholesky(C), np.linalg.inv(np.linalg.cholesky(P))
    B, c = W @ L, np.einsum("nij,nj->ni", W, mean - prior_mean)

    # Kernel / proposal is a quadratic in ε, and the sums are products with the same ten features.
    i, j = np.triu_indices(3)
    features = np.vstack([np.ones_like(normals[:1]), normals, normals[i] * normals[j]])
    square = (np.eye(3) - B.transpose(0, 2, 1) @ B)[:, i, j] * np.where(i == j, 0.5, 1)
    ratio = np.column_stack([-0.5 * (c**2).sum(axis=1), -np.einsum("ni,nij->nj", c, B), square]).astype(real)
    affine = np.concatenate([mean[..., None], L], axis=2).astype(real)
    ends, half = receivers.astype(real)[..., None], flow.setup.region.upper.astype(real)[:, None]
    sums, squares, peaks = np.empty((len(mean), 10)), np.empty(len(mean)), np.empty(len(mean))
    for first in range(0, len(mean), _CHUNK):
        rows = slice(first, first + _CHUNK)
        x = (affine[rows].reshape(-1, 4) @ features[:4]).reshape(-1, 3, normals.shape[1])
        to_a, to_b = x - ends[0], x - ends[1]
        residual = np.sqrt(np.einsum("pin,pin->pn", to_a, to_a))
        residual -= np.sqrt(np.einsum("pin,pin->pn", to_b, to_b))
        residual -= measured[rows, None].astype(real)
        residual *= residual
        residual *= -0.5 / sigma**2
        log_weights = ratio[rows] @ features + residual
        np.putmask(log_weights, (np.abs(x, out=x) > half).any(axis=1), -1e30)
        peaks[rows] = peak = log_weights.max(axis=1)
        log_weights -= peak[:, None]
        # The floor keeps exp off its slow path for subnormal results.
        weights = np.exp(np.maximum(log_weights, -40, out=log_weights), out=log_weights)
        sums[rows], squares[rows] = weights @ features.T, np.einsum("pn,pn->p", weights, weights)

    first_moment, second = sums[:, 1:4] / sums[:, :1], unpack(sums[:, 1:] / sums[:, :1])[1]
    ess = sums[:, 0] ** 2 / squares
    trust = (ess / (ess + 4))[:, None, None]
    spread = trust * (second - first_moment[:, :, None] * first_moment[:, None]) + (1 - trust) * np.eye(3)
    evidence = sums[:, 0] / normals.shape[1] * np.exp(peaks) * np.linalg.det(B) / (sigma * np.sqrt(2 * np.pi))
    return evidence, mean + np.einsum("nij,nj->ni", L, first_moment), L @ spread @ L.transpose(0, 2, 1)
