"""Identical targets that the sensors cannot tell apart.

Their posterior has a mode for each way of numbering them, and its mean lies between the targets. Numbering every
kernel alike changes nothing that can be measured, and gives a mean that lies on them.
"""

import numpy as np

from pfl_sim.filtering.kernels import Mixture
from pfl_sim.filtering.model import Parts
from pfl_sim.flow.kernels import Kernels
from pfl_sim.model.geometry import Indices


def identical_targets(model: Parts) -> Indices | None:
    """The state's entries as (targets, entries of each), if renumbering the targets leaves the model as it is."""
    n = model.f.size
    if model.h.matrix is not None or model.process.varies:
        return None
    for count in (count for count in range(n // 2, 1, -1) if n % count == 0):
        # Target after target, or quantity after quantity.
        for layout in (np.arange(n).reshape(count, -1), np.arange(n).reshape(-1, count).T):
            # One swap and one rotation generate every renumbering.
            orders = [1, 0, *range(2, count)], [*range(1, count), 0]
            if all(_unchanged(model, _entries(layout, np.array(order))) for order in orders):
                return layout
    return None


def _entries(layout: Indices, order: Indices) -> Indices:
    entries = np.empty(layout.size, int)
    entries[layout] = layout[order]
    return entries


def _unchanged(model: Parts, entries: Indices) -> bool:
    x, step = model.h.probes, model.step
    Q = model.process.mean_covariance(model.f(x, step), x)
    pairs = (
        (model.h(x[:, entries], step), model.h(x, step)),
        (model.f(x[:, entries], step), model.f(x, step)[:, entries]),
        (Q[np.ix_(entries, entries)], Q),
    )
    return all(np.allclose(first, second, rtol=1e-10, atol=1e-12 * np.abs(second).max()) for first, second in pairs)


def numbered_alike(mixture: Mixture, layout: Indices) -> tuple[Mixture, Indices]:
    """The mixture, with each kernel's targets in the order that is nearest to the heaviest kernel's, and the orders."""
    from scipy.optimize import linear_sum_assignment

    means, covariances = mixture.kernels
    heaviest = mixture.shares.argmax()
    targets = means[:, layout] / np.sqrt(np.diag(covariances[heaviest])[layout].mean(axis=0))
    costs = np.sum((targets[heaviest, :, None] - targets[:, None]) ** 2, axis=-1)
    entries = np.array([_entries(layout, linear_sum_assignment(cost)[1]) for cost in costs])
    each = np.arange(len(means))[:, None]
    covariances = covariances[each[..., None], entries[:, :, None], entries[:, None]]
    return Mixture(mixture.shares, Kernels(means[each, entries], covariances)), entries
