"""Field types shared by every group of settings, and plain messages for pydantic's errors."""

from collections.abc import Callable
from decimal import Decimal, InvalidOperation
from typing import Annotated, Any

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field, ValidationError, model_validator
from pydantic_core import PydanticCustomError

from pfl_sim import limits
from pfl_sim.errors import quoted, suggestion

KeyPath = tuple[str | int, ...]


def _whole_number(value: Any) -> Any:
    """Accept `5e3` as a count. Decimal keeps large seeds exact."""
    if not isinstance(value, str):
        return value
    try:
        number = Decimal(value)
    except InvalidOperation:
        return value
    if not number.is_finite() or number != number.to_integral_value():
        return value
    # Out of every field's range either way, and int(1e999999999) would not return.
    return int(number) if number.adjusted() < 40 else int(Decimal(10**40).copy_sign(number))


Count = Annotated[int, BeforeValidator(_whole_number)]
Coordinate = Annotated[float, Field(ge=-limits.COORDINATE, le=limits.COORDINATE)]


def invalid(message: str, *path: str | int) -> PydanticCustomError:
    """An error for a validator to raise about `path`, below the value that it validates."""
    return PydanticCustomError("invalid", "{message}", {"message": message, "path": path})


class Settings(BaseModel):
    """A frozen group of settings that refuses unknown keys, NaN and infinity."""

    model_config = ConfigDict(frozen=True, allow_inf_nan=False, extra="forbid")

    @model_validator(mode="before")
    @classmethod
    def _refuse_unknown_keys(cls, given: Any) -> Any:
        if isinstance(given, dict):
            for key in given:
                if key not in cls.model_fields:
                    raise invalid(f"unknown key; {suggestion(str(key), cls.model_fields)}", key)
        return given


_PLAIN_WORDS = {
    "model_type": "should be a mapping of keys to values",
    "dict_type": "should be a mapping of keys to values",
    "tuple_type": "should be a list",
    "list_type": "should be a list",
    "float_parsing": "should be a number",
    "float_type": "should be a number",
    "int_parsing": "should be a whole number",
    "int_type": "should be a whole number",
    "int_from_float": "should be a whole number",
    "too_short": "should not be empty",
    "string_type": "should be text",
}
_BOUNDS = {
    "greater_than": "above",
    "greater_than_equal": "at least",
    "less_than": "below",
    "less_than_equal": "at most",
}


def explain(error: ValidationError, place: Callable[[KeyPath], str]) -> str:
    """The first fault in `error`, after whatever `place` calls its key."""
    fault = error.errors(include_url=False)[0]
    kind, context = fault["type"], fault.get("ctx", {})
    where = place((*fault["loc"], *context.get("path", ())))
    if kind == "invalid":
        return f"{where}: {context['message']}"
    if kind == "missing":
        return f"{where}: is missing"
    if kind in _BOUNDS:
        rule = f"should be {_BOUNDS[kind]} {float(next(iter(context.values()))):g}"
    else:
        rule = _PLAIN_WORDS.get(kind, fault["msg"].removeprefix("Input ").replace("Tuple", "the list"))
    return f"{where}: {rule}, got {'nothing' if fault['input'] is None else quoted(fault['input'])}"
