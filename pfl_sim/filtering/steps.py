"""What a model's functions may be told of a step, which each asks for by the names of its arguments."""

import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.model.geometry import Floats

_FIELDS = {
    **dict.fromkeys(("k", "step", "n", "i", "index", "_"), "k"),
    **dict.fromkeys(("t", "time"), "t"),
    "dt": "dt",
    "u": "u",
}
STATE_NAMES = ("x", "state", "states")  # by which a noise's function asks for the states


class Step(NamedTuple):
    k: int  # counted from 1
    t: float  # the measurement's time; k if the model has no dt
    dt: float | None  # since the step before
    u: Floats | None  # the known input


def usual_step(dt: Any, u: Any) -> Step:
    """Step 1, from a model's own `dt` and `u`."""
    if dt is not None and not (isinstance(dt, int | float | np.number) and 0 < dt < np.inf):
        raise InputError(f"dt should be one positive number, got {quoted(dt)}; uneven steps go in run_filter's times")
    length = None if dt is None else float(dt)
    return Step(1, length or 1, length, None if u is None else as_numbers(u, "u"))


def as_numbers(given: Any, name: str) -> Floats:
    """Of what can have no gaps."""
    try:
        values: Floats = np.ma.filled(np.ma.array(given, float, copy=True), np.nan)
    except (TypeError, ValueError):
        raise InputError(f"{name} should be numbers, got {quoted(given)}") from None
    if not np.isfinite(values).all():
        raise InputError(f"{name} should be finite and have no gaps, got {quoted(values.tolist())}")
    return values


def _parameters(function: Callable[..., Any]) -> list[inspect.Parameter]:
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    return [each for each in parameters if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]


def takes_states(function: Callable[..., Any]) -> bool:
    """Of a noise's function."""
    return any(first.name in STATE_NAMES for first in _parameters(function)[:1])


class UserFunction:
    """A user's function, given the states if it is `of_states`, and then what it asks for of the step."""

    def __init__(self, function: Callable[..., Any], name: str, usual: Step, of_states: bool = True) -> None:
        self._function, self.name = function, name
        parameters = _parameters(function)[of_states:]
        needed = [each for each in parameters if each.default is each.empty]
        fields = {each: _FIELDS.get(each.name, "k") for each in needed}
        unknown = [each.name for each in needed if each.name not in _FIELDS]
        if unknown and (len(needed) > 1 or not of_states):
            wanted = "the states, and then" if of_states else "the states as x, if it needs them, and then"
            raise InputError(f"{name} takes {quoted(unknown[0])}, but should take {wanted} any of k, t, dt and u")
        if unknown:
            warn(
                f"{name} is given the step's number 1, 2, ... as {quoted(unknown[0])}; name that argument k if this is "
                "meant, dt for the length of the step, t for the time, or u for a known input"
            )
        for field, what in (("dt", "the usual length of a step"), ("u", "a usual input")):
            if field in fields.values() and getattr(usual, field) is None:
                raise InputError(f"{name} takes {field}, so give the model {what}: StateSpaceModel(..., {field}=...)")
        self._by_place = [field for each, field in fields.items() if each.kind != each.KEYWORD_ONLY]
        self._by_name = {each.name: field for each, field in fields.items() if each.kind == each.KEYWORD_ONLY}
        # An argument with a default keeps it, unless the model or the run has a value for it.
        self._by_name |= {
            each.name: each.name for each in parameters if each not in needed and each.name in ("dt", "u")
        }
        self.asks = {*self._by_place, *self._by_name.values()}

    def __call__(self, points: Floats | None, step: Step) -> Floats:
        # A copy, which the function is free to change.
        arguments, named = [] if points is None else [points.copy()], {}
        if self.asks:
            arguments += [getattr(step, field) for field in self._by_place]
            named = {key: value for key, field in self._by_name.items() if (value := getattr(step, field)) is not None}
        answer = self._function(*arguments, **named)
        if answer is None:
            raise InputError(f"{self.name} returned None; is its `return` missing?")
        return np.asarray(answer, float)


class Clock:
    """Makes each `Step` in turn. x_0 is at `start_time`, or else one usual step before the first measurement."""

    def __init__(self, usual: Step, asks: set[str], start_time: Any = None) -> None:
        self._usual, self._asks, self._k = usual, asks, 0
        self._time = None if start_time is None else self._number(start_time, "start_time")

    @property
    def timed(self) -> bool:
        """Whether the model has any use for times."""
        return bool(self._asks & {"t", "dt"})

    @staticmethod
    def _number(given: Any, name: str) -> float:
        if (value := as_numbers(given, name)).size != 1:
            raise InputError(f"{name} should be one number, got {quoted(given)}")
        return value.item()

    def following(self, time: Any = None, u: Any = None) -> Step:
        """The next step. The clock moves on to it only with `accept`."""
        k, dt, before = self._k + 1, self._usual.dt, self._time
        if time is None:
            t = (0 if before is None else before) + (dt or 1)
        else:
            t = self._number(time, f"the time of step {k}")
            if not self.timed:
                raise InputError(
                    "times were given, but no function of the model takes dt or t, so they would be ignored"
                )
            if before is not None and (dt := t - before) < 0:
                raise InputError(f"times should not go back, but step {k} is at {t:.15g}, after {before:.15g}")
        return Step(k, t, dt, self._usual.u if u is None else self._input(u, k))

    def _input(self, given: Any, k: int) -> Floats:
        u, usual = as_numbers(given, f"the input of step {k}"), self._usual.u
        if "u" not in self._asks:
            raise InputError("inputs were given, but no function of the model takes u, so they would be ignored")
        if usual is not None and u.size != usual.size:
            raise InputError(
                f"the input of step {k} should have the shape of the model's u, {usual.shape}, got {u.shape}"
            )
        return u if usual is None else u.reshape(usual.shape)

    def accept(self, step: Step) -> None:
        self._k, self._time = step.k, step.t

    def series(self, count: int, times: Any, inputs: Any) -> list[Step]:
        """The next `count` steps."""
        columns = []
        for name, given in (("times", times), ("inputs", inputs)):
            if given is not None and np.shape(given)[:1] != (count,):
                raise InputError(f"{name} should have a row for each of the {count} steps, got {np.shape(given)}")
            if name == "times" and np.asarray(given).dtype.kind in "mM":
                raise InputError("times should be plain numbers in the unit of the model's dt, such as seconds")
            columns.append([None] * count if given is None else np.asanyarray(given))
        steps = []
        for time, u in zip(*columns, strict=True):
            steps.append(self.following(time, u))
            self.accept(steps[-1])
        return steps
