"""Takes `locate`'s arguments in the forms that Python users have them."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from pfl_sim.errors import InputError, quoted
from pfl_sim.files.csv_reader import read_table
from pfl_sim.files.measurements import RECEIVERS, SECONDS_IN
from pfl_sim.files.table import Layout, Table, table_from_columns
from pfl_sim.inference.methods import Method
from pfl_sim.model.settings import Conditions
from pfl_sim.validation import KeyPath, explain


def as_table(given: Any, name: str, layout: Layout, encoding: str | None) -> Table:
    """From a file's path, a data frame, a mapping or an array."""
    if isinstance(given, str | os.PathLike):
        return read_table(Path(given), layout, encoding)
    if hasattr(given, "columns"):
        if given.index.name is not None and given.index.name not in given.columns:
            given = given.reset_index()
        if not given.columns.is_unique:
            raise InputError(f"{name}: a column's name appears twice")
        return table_from_columns(name, layout, {heading: given[heading].tolist() for heading in given.columns})
    names = None
    if isinstance(given, Mapping):
        if layout is not RECEIVERS or "receiver" in given:
            return table_from_columns(name, layout, given)
        names, given = list(given), list(given.values())
    rows = np.asarray(given, dtype=object)
    if not rows.size:
        rows = rows.reshape(0, len(layout.columns) - 1)
    if rows.ndim != 2 or rows.shape[1] not in (len(layout.columns) - 1, len(layout.columns)):
        raise InputError(f"{name}: an array needs the columns {', '.join(layout.columns)}; the first is optional")
    columns: dict[str, Any] = dict(zip(layout.columns[-rows.shape[1] :], rows.T, strict=True))
    if layout is RECEIVERS:
        columns.setdefault("receiver", names or range(len(rows)))
    return table_from_columns(name, layout, columns)


def as_conditions(region: Any, **numbers: Any) -> Conditions:
    if not isinstance(region, Mapping):
        bounds = np.asarray(region, dtype=object).ravel().tolist()
        if len(bounds) != 6:
            raise InputError(f"--region: needs six numbers, X0,X1,Y0,Y1,Z0,Z1, and got {len(bounds)}")
        region = dict(zip("xyz", zip(bounds[::2], bounds[1::2], strict=True), strict=True))

    def option(key: KeyPath) -> str:
        return " ".join(["--" + str(key[0]).replace("_", "-"), *map(str, key[1:2])])

    try:
        return Conditions.model_validate({"region": dict(region), **numbers})
    except ValidationError as error:
        raise InputError(explain(error, option)) from None


def as_method(method: str | Mapping[str, Any]) -> Method:
    try:
        return Method.model_validate(dict(method) if isinstance(method, Mapping) else method)
    except ValidationError as error:
        raise InputError(explain(error, lambda key: ".".join(map(str, ("method", *key))))) from None


def seconds_in(unit: str | float | None) -> float | None:
    if unit is None:
        return None
    text = str(unit).strip().lower().replace("µ", "u").replace("μ", "u")
    try:
        # A rate such as 48000hz says that the delays count samples.
        seconds = SECONDS_IN.get(text) or (1 / float(text[:-2]) if text.endswith("hz") else float(text))
    except (ValueError, ZeroDivisionError):
        seconds = 0.0
    if not 1e-18 <= seconds <= 1e6:
        raise InputError(f"--tdoa-unit: should be s, ms, us, ns, or a sample rate such as 48000Hz; got {quoted(unit)}")
    return seconds
