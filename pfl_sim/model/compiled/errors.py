"""`Errors.densities` and `Errors.weights`, in metres. `spread` is the variance of what an error is measured from."""

import math
from typing import NamedTuple

from pfl_sim.compiling.jit import inlined, subroutine
from pfl_sim.model.arrivals import ROUGH, Errors

_FAR = 60.0  # squared standard deviations, past which a Gaussian is under 1e-13 of its peak


class RangeErrors(NamedTuple):
    """`Errors`, times the speed. With the defaults they are Gaussian, as those of delays are."""

    variance: float
    rough_share: float = 0.0
    wrong_share: float = 0.0
    wrong_width: float = 1.0


def range_errors(errors: Errors, speed: float) -> RangeErrors:
    variance, width = (errors.noise_std * speed) ** 2, errors.wrong_width * speed
    return RangeErrors(*map(float, (variance, errors.rough_share, errors.wrong_share, width)))


@inlined
def widest_variance(errors: RangeErrors, spread: float) -> float:
    """Of the widest Gaussian, for a gate."""
    return spread + errors.variance * (ROUGH**2 if errors.rough_share > 0.0 else 1.0)


@inlined
def _against_widest(errors: RangeErrors, error: float, spread: float) -> tuple[float, float]:
    """The firm density over the widest Gaussian's exponential, which keeps it from underflow; and the weight."""
    fine, widest = errors.variance + spread, widest_variance(errors, spread)
    as_fine = (1.0 - errors.rough_share) / math.sqrt(2.0 * math.pi * fine)
    if errors.rough_share == 0.0:
        return (1.0 - errors.wrong_share) * as_fine, 1.0 / errors.variance
    as_fine *= math.exp(-0.5 * error * error * (1.0 / fine - 1.0 / widest))
    as_rough = errors.rough_share / math.sqrt(2.0 * math.pi * widest)
    weight = (as_fine + as_rough / ROUGH) / (as_fine + as_rough) / (1.0 + ROUGH * errors.rough_share)
    return (1.0 - errors.wrong_share) * (as_fine + as_rough), weight / errors.variance


@subroutine
def firm_density(errors: RangeErrors, error: float, spread: float) -> tuple[float, float]:
    """The density of an error as a fine or a rough one, and its weight in a fit. Far out both are 0."""
    square = error * error / widest_variance(errors, spread)
    if not square < _FAR:
        return 0.0, 0.0
    factor, weight = _against_widest(errors, error, spread)
    return factor * math.exp(-0.5 * square), weight


@subroutine
def log_firm_density(errors: RangeErrors, error: float, spread: float) -> tuple[float, float]:
    """The same with the density's logarithm, however far out."""
    factor, weight = _against_widest(errors, error, spread)
    return math.log(factor) - 0.5 * error * error / widest_variance(errors, spread), weight


@inlined
def wrong_density(errors: RangeErrors, error: float, spread: float) -> float:
    square = errors.wrong_width**2 + spread
    return errors.wrong_share * math.sqrt(square) / (math.pi * (square + error * error))
