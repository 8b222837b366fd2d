"""What a user asks of a filter, checked; and what the user is told of how it went."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from pydantic import ValidationError

from pfl_sim.errors import InputError, quoted
from pfl_sim.filtering.methods import FilterMethod
from pfl_sim.filtering.model import Parts, StateSpaceModel
from pfl_sim.filtering.smoothing import points_kept
from pfl_sim.model.geometry import Floats
from pfl_sim.validation import explain

MOST_NUMBERS = 200_000_000  # in one array of a filter: 1.6 GB


def chosen_method(model: Any, name: str, settings: dict[str, Any]) -> FilterMethod:
    if not isinstance(model, StateSpaceModel):
        raise InputError(f"model should be a pfl_sim.StateSpaceModel, got {quoted(model)}")
    try:
        return FilterMethod.model_validate({**settings, "name": name})
    except ValidationError as error:
        raise InputError(explain(error, lambda path: ".".join(map(str, path)))) from None


def check_size(method: FilterMethod, model: Parts, steps: int, smooth: bool = False) -> None:
    rows = points_kept(model) if smooth and "samples" in method.kind.defaults else model.f.size
    numbers = max(steps * rows * model.f.size, method.build().largest_array(model) if method.kind.filter else 0)
    if numbers > MOST_NUMBERS:
        raise InputError(
            f"{method.name} would hold {numbers:.3g} numbers at once on this model, and the limit is "
            f"{MOST_NUMBERS:.3g}; lower its samples or kernels, or the number of steps"
        )


def with_gaps(given: Any) -> Floats:
    """Numbers, with NaN for whatever is masked or missing."""
    if hasattr(given, "to_numpy") and hasattr(given, "isna"):
        given = given.astype("Float64").to_numpy(float, na_value=np.nan)
    if isinstance(given, list | tuple) and any(
        np.ma.isMaskedArray(each) or isinstance(each, list | tuple) for each in given
    ):
        return np.array([with_gaps(each) for each in given])
    if np.iscomplexobj(given):
        raise TypeError
    return np.ma.filled(given.astype(float), np.nan) if np.ma.isMaskedArray(given) else np.array(given, float)


def checked_measurements(given: Any, model: Parts, first: int = 1) -> Floats:
    """(steps, m). `first` is the number of the first row's step."""
    try:
        values, size = with_gaps(given), model.h.size
    except (TypeError, ValueError):
        raise InputError(
            f"measurements should be an array of numbers, with NaN for a gap, got {quoted(given)}"
        ) from None
    rows = values[:, None] if values.ndim == size == 1 else values
    if rows.shape[1:] != (size,) or not len(rows):
        raise InputError(f"measurements should have the shape (steps, {size}), got {values.shape}")
    if np.isinf(rows).any():
        row, entry = np.argwhere(np.isinf(rows))[0]
        raise InputError(
            f"measurements should be finite or NaN, but entry {entry} of step {row + first} is {rows[row, entry]}"
        )
    return rows


def doubt_about(rows: Floats, model: Parts, first: int = 1) -> str | None:
    """Radians from -π to π, or from 0 to 2π, stay within a turn and a half even with their noise."""
    if not model.h.angles or not (far := np.abs(rows[:, model.h.angles]) > 3 * np.pi).any():
        return None
    row, place = np.argwhere(far)[0]
    entry = model.h.angles[place]
    return (
        f"entry {entry} of step {row + first} is an angle of {rows[row, entry]:.4g}, which looks like degrees; "
        "angles and their noise should be in radians (numpy.radians converts them)"
    )


def troubles(
    method: FilterMethod, model: Parts, lost_at: int | None, inconsistent_at: int | None, raised_at: int | None
) -> Iterator[str]:
    """The warnings, from the step at which each kind of trouble began."""
    name, used = method.name, method.kind.defaults
    remedies = [
        "check the model, the prior and the units" + (" (angles are in radians)" if model.h.angles else ""),
        "try more process noise" + (", or adapt=True" if "adapt" in used and not method.adapt else ""),
        *(["more samples"] if "samples" in used else []),
        *(["PFL-M"] if name != "PFL-M" else []),
    ]
    advice = f"{remedies[0]}; then {', or '.join(remedies[1:])}"
    if inconsistent_at:
        collapse = " or leave it too few particles" if name == "BS" or name.startswith("PFPF") else ""
        yield (
            f"{name} seems lost from step {inconsistent_at}: the measurements contradict its forecasts{collapse}, so "
            f"it may be much further off than its covariances say. First {advice}"
        )
    if lost_at:
        yield f"{name} was lost at step {lost_at}: it diverged, or the model rules that measurement out. First {advice}"
    if raised_at:
        yield f"the state moves more than process_noise allows, so {name} raised it at step {raised_at}; see adapt"
