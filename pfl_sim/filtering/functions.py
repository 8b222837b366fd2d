"""A model's transition or measurement function, checked once and then called on many points at a time."""

import copy
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pfl_sim.errors import InputError, quoted, warn
from pfl_sim.filtering.steps import Step, UserFunction
from pfl_sim.flow.stacks import is_diagonal
from pfl_sim.model.geometry import Floats, Indices

Stacked = Callable[[Floats, Step], Floats]

RELATIVE_STEP = 1e-4  # of a numerical derivative, which leaves eight digits to rounding and eight to curvature


def wrapped(differences: Floats, angles: Sequence[int]) -> Floats:
    """The differences, with those of angles brought within ±π."""
    if not len(angles):
        return differences
    if differences.ndim == 1 and max(map(abs, differences.tolist())) < np.pi:
        return differences
    turns = np.rint(differences / (2 * np.pi))
    if len(angles) < differences.shape[-1]:
        turns[..., [entry for entry in range(differences.shape[-1]) if entry not in angles]] = 0
    return differences - 2 * np.pi * turns


def as_angles(given: Any, size: int, name: str) -> list[int]:
    entries = np.atleast_1d(given)
    if entries.size and not (
        entries.ndim == 1 and entries.dtype.kind in "iu" and 0 <= min(entries) <= max(entries) < size
    ):
        raise InputError(f"{name} should list entries by their numbers, from 0 to {size - 1}, got {quoted(given)}")
    return sorted({int(entry) for entry in entries})


def stacked(function: UserFunction, probes: Floats, usual: Step, flat: bool = True) -> Stacked:
    """The function from (points, n) to (points, entries), with a warning if it must be given one point at a time."""
    result, singly = _stacked(function, probes, usual, flat)
    if singly:
        warn(f"{function.name} works on one state at a time, which is slow; write x[..., 0] for x[0], and give axis=-1")
    return result


def _stacked(function: UserFunction, probes: Floats, usual: Step, flat: bool = True) -> tuple[Stacked, bool]:
    name = function.name

    def together(points: Floats, step: Step) -> Floats:
        answer = function(points, step)
        if answer.shape[:1] != points.shape[:1]:
            raise InputError(f"{name} was given {points.shape} and should return a row for each, got {answer.shape}")
        return answer.reshape(len(points), -1) if flat else answer

    def singly(points: Floats, step: Step) -> Floats:
        answer = np.array([function(point, step) for point in points])
        return answer.reshape(len(points), -1) if flat else answer

    try:
        rows = together(probes, usual)
        # A function written for one state, as with x[0] or a sum with no axis, mixes the rows up or fails.
        alone = np.concatenate([together(probe[None], usual) for probe in probes])
        slack = 1e-9 * np.abs(rows[np.isfinite(rows)]).max(initial=0)
        by_rows = rows.shape == alone.shape and np.allclose(rows, alone, atol=slack, equal_nan=True)
    except Exception as error:
        try:
            singly(probes, usual)
        except Exception:
            raise error from None
        by_rows = False
    result = together if by_rows else singly
    if not np.array_equal(result(probes, usual), result(probes, usual), equal_nan=True):
        raise InputError(f"{name} gave two answers for one state; leave the noise out of it")
    return result, not by_rows


def _linear(matrix: Floats) -> Callable[[Floats], Floats]:
    if matrix.shape[0] == matrix.shape[1] and is_diagonal(matrix):
        factors = np.diag(matrix).copy()
        return lambda points: points * factors
    transposed = matrix.T.copy()
    return lambda points: points.dot(transposed)


class ModelFunction:
    """f or h, with its Jacobian. `probes` are typical states, and `scales` a small change of each entry."""

    def __init__(self, given: Any, name: str, probes: Floats, scales: Floats, usual: Step) -> None:
        self.name, self.probes, self._scales, self.usual = name, probes, scales, usual
        self.asks: set[str] = set()  # of a step
        self.matrix: Floats | None = None
        self.angles: list[int] = []
        self._product: Callable[[Floats], Floats] | None = None
        self._offset: Floats | None = None
        self._derivative: Stacked | None = None
        if callable(given):
            function = UserFunction(given, name, usual)
            self._function, self.asks = stacked(function, probes, usual), function.asks
        else:
            self.matrix = self._as_matrix(given)
            self._product = product = _linear(self.matrix)
            self._function = lambda points, step: product(points)
        values = self._function(probes, self.usual)
        self.size = values.shape[1]
        if not (self.size and np.isfinite(values).all(axis=1).any()):
            raise InputError(f"{name} should give finite numbers, but at {quoted(probes[0])} gave {quoted(values[0])}")

    def _as_matrix(self, given: Any) -> Floats:
        n = self.probes.shape[1]
        try:
            matrix = np.array(given, float)
        except (TypeError, ValueError):
            raise InputError(f"{self.name} should be a function or a matrix, got {quoted(given)}") from None
        matrix = matrix * np.eye(n) if matrix.ndim == 0 else np.atleast_2d(matrix)
        if matrix.shape[1:] != (n,):
            raise InputError(f"{self.name} should have a column for each of the {n} states, got {matrix.shape}")
        return matrix

    def add_offset(self, offset: Floats | float) -> None:
        """Take on the mean of the noise, so that the function gives the mean of the noisy value."""
        self._offset = np.broadcast_to(offset, self.size) if np.any(offset) else None

    def only(self, rows: Indices) -> "ModelFunction":
        """With just these of its values."""
        part = copy.copy(self)
        part.size, part._offset, part._product = len(rows), None, None
        part.angles = np.flatnonzero(np.isin(rows, self.angles)).tolist()
        part._function = lambda points, step: self(points, step)[:, rows]
        part._derivative = lambda points, step: self.jacobian(points, step)[:, rows]
        if self.matrix is not None or not len(rows):
            part.matrix = np.empty((0, self.probes.shape[1])) if self.matrix is None else self.matrix[rows]
        return part

    def __call__(self, points: Floats, step: Step) -> Floats:
        """From (..., n) to (..., size)."""
        if points.ndim != 2:
            return self(points.reshape(-1, points.shape[-1]), step).reshape(*points.shape[:-1], self.size)
        values = self._function(points, step)
        if values.shape[1] != self.size:
            raise InputError(f"{self.name} gave {self.size} values at first, and {values.shape[1]} at step {step.k}")
        return values if self._offset is None else values + self._offset

    def jacobian(self, points: Floats, step: Step) -> Floats:
        """From (points, n) to (points, size, n), or to (1, size, n) for a matrix."""
        if self.matrix is not None:
            return self.matrix[None]
        if self._derivative is None:
            return self._differences(points, step)
        return self._derivative(points, step).reshape(len(points), self.size, -1)

    def slope(self, point: Floats, step: Step) -> Callable[[Floats], Floats]:
        """Multiplies rows by the transposed Jacobian at one point (1, n), which is quick for a diagonal matrix."""
        if self._product is not None:
            return self._product
        transposed = self.jacobian(point, step)[0].T
        return lambda rows: rows.dot(transposed)

    def _differences(self, points: Floats, step: Step, widen: float = 1.0) -> Floats:
        """Central differences."""
        # An entry's scale is never taken as so small a share of its value that the step is lost in rounding.
        lengths = widen * RELATIVE_STEP * (self._scales + RELATIVE_STEP * np.abs(points))[..., None]
        shifts = lengths * np.eye(points.shape[1])
        changes = self(points[:, None] + shifts, step) - self(points[:, None] - shifts, step)
        return (wrapped(changes, self.angles) / (2 * lengths)).mT

    def use_jacobian(self, given: Any, name: str) -> None:
        """Take the user's Jacobian, if it agrees with the function."""
        if not callable(given):
            raise InputError(f"{name} should be a function, got {quoted(given)}; a linear {self.name} needs none")
        function, probes = UserFunction(given, name, self.usual), self.probes
        derivative, singly = _stacked(function, probes, self.usual)
        shape, wanted = (
            function(probes[0] if singly else probes, self.usual).shape[not singly :],
            (self.size, probes.shape[1]),
        )
        if [length for length in shape if length > 1] != [length for length in wanted if length > 1]:
            raise InputError(f"{name} should give each state a matrix of shape {wanted}, got {shape}")
        self._check_values(derivative(probes, self.usual).reshape(-1, *wanted), name)
        self._derivative = derivative

    def _check_values(self, claimed: Floats, name: str) -> None:
        """Hold a Jacobian at the probes to central differences."""
        probes, measured = self.probes, self._differences(self.probes, self.usual)
        # A second step length shows how far the differences themselves can be trusted.
        doubt = np.abs(measured - self._differences(probes, self.usual, widen=3.0))
        rounding = 1e-10 * np.abs(self(probes, self.usual))[..., None] / self._scales
        wrong = ~(np.abs(claimed - measured) <= 1e-4 * np.abs(measured) + 10 * doubt + rounding) & np.isfinite(doubt)
        for probe, row, column in np.argwhere(wrong)[:1]:
            raise InputError(
                f"{name} does not match {self.name}: at the state {quoted(probes[probe].round(4).tolist())}, row "
                f"{row}, column {column} is {claimed[probe, row, column]:.6g}, but differences give "
                f"{measured[probe, row, column]:.6g}"
            )
