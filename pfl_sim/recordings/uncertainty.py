"""Adds to each source's covariance what is not known of the array.

That is the error of the corrections that were applied, and the whole of any fault that was found but left. It is
common to all sources, so no track can average it away, and it is added last.
"""

from dataclasses import replace

import numpy as np

from pfl_sim.model.geometry import Floats, Mask
from pfl_sim.recordings.calibration.fit import Fitted
from pfl_sim.recordings.estimating import Findings
from pfl_sim.recordings.inputs import DelayRows
from pfl_sim.recordings.models.pieces import frame_starts

_AT_ONCE = 256  # sources, which bounds the memory


def with_uncertain_array(findings: Findings) -> Findings:
    if not findings.fitted.diagnosis.posterior.means:
        return findings
    sources, (weights, times) = findings.sources, _heard(findings)
    covariances = sources.covariances.copy()
    for first in range(0, len(times), _AT_ONCE):
        own = slice(first, first + _AT_ONCE)
        moves = _moves(findings.fitted, sources.positions[own], weights[own], times[own])
        covariances[own] += moves @ moves.mT
    return replace(findings, sources=sources._replace(covariances=covariances))


def _heard(findings: Findings) -> tuple[Mask, Floats]:
    """The receivers that each source rests on, and when. A track's row that has too few is taken to rest on all."""
    rows, array, count = findings.fitted.request.rows, findings.fitted.model.array, len(findings.sources.positions)
    assigned = np.flatnonzero(findings.source_of >= 0)
    source_of, heard = findings.source_of[assigned], np.zeros((count, len(array.receivers)), np.bool_)
    if isinstance(rows, DelayRows):
        heard[source_of[:, None], rows.pairs[rows.sensor_of[assigned]]] = True
        times = frame_starts(rows)[findings.sources.frame_of]
    else:
        heard[source_of, rows.receiver_of[assigned]] = True
        times = rows.clock.seconds(findings.sources.frame_of)
        times = np.where(np.isnan(times), np.nanmedian(rows.clock.seconds(slice(None))), times)
        times[source_of] += rows.times[assigned]
    return heard | (heard.sum(axis=1, keepdims=True) < array.unknowns), times


def _moves(fitted: Fitted, positions: Floats, heard: Mask, times: Floats) -> Floats:
    """(sources, 3, deviations): how far each deviation of the array from the model moves each source's fit."""
    model, array, posterior = fitted.model, fitted.model.array, fitted.diagnosis.posterior
    points, region, seen = array.space.to_local(positions), array.space.region, heard[..., None]
    H = array.range_gradients(positions) * region.free / array.speed
    H = (H - (H * seen).sum(axis=1, keepdims=True) / seen.sum(axis=1, keepdims=True)) * seen
    # The region keeps the moves finite where the receivers fix little.
    prior = np.diag(np.divide(12 * model.noise_std**2, region.sides**2, out=np.ones(3), where=region.free))
    gains, moves = np.linalg.solve(H.mT @ H + prior, H.mT), []
    for correction, mean in posterior.means.items():
        left = mean - model.corrections.values.get(correction, 0.0)
        deviations = np.dstack([posterior.roots[correction], left])
        effects = gains[..., None] * correction.columns(array, points, times)[:, None]
        moves.append(np.tensordot(effects if correction.per_receiver else effects.sum(2, keepdims=True), deviations))
    return np.sum(moves, axis=0)
