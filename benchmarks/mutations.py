"""Drops each term and each factor of the estimator's equations in turn, and lists those that no test misses.

    python -m benchmarks.mutations [MODULE ...]

Nothing is compiled, so a change costs milliseconds. Only the small tests of the equations are run.
"""

import ast
import copy
import importlib
import inspect
import signal
import sys
import time
from collections.abc import Iterator
from types import CodeType
from typing import Any

import numba
import numpy as np
import pytest
from _pytest.runner import runtestprotocol

_PAPER = ("sensor_loop", "births", "wide_prior", "mixture", "resampled", "particles", "prior_particles", "screening")
_COMPILED = ("tdoa", "migration", "weighting", "resampling", "stiffness", "uniforms", "update")
MODULES = (
    *(f"inference.{name}" for name in ("association", "systematic", "estimator")),
    *(f"inference.paper.delays.{name}" for name in _PAPER),
    *(f"flow.compiled.{name}" for name in _COMPILED),
    "model.compiled.algebra",
)
_TESTS = ["tests/test_equations.py", "tests/test_association.py", "tests/test_compiled.py", "tests/test_particles.py"]
# Too slow uncompiled.
_LEFT_OUT = "not (float32_is or polynomial or mean_square or uncorrelated or (migration_equals and end))"
_NO_EQUATIONS = ("_kth_largest", "count_below", "_load", "_store")
_COUNTING = ("range", "np.empty", "np.zeros", "slice", "InputError")  # calls whose arguments are sizes or text
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow)


def _without_a_term(node: ast.AST) -> Iterator[ast.AST]:
    if isinstance(node, ast.AugAssign) and isinstance(node.op, _ARITHMETIC):
        yield ast.Pass()
    elif isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub):
        yield node.operand
    elif isinstance(node, ast.BinOp) and isinstance(node.op, _ARITHMETIC):
        yield node.left
        if isinstance(node.op, ast.Add | ast.Mult):
            yield node.right
        elif isinstance(node.op, ast.Sub):
            yield ast.UnaryOp(ast.USub(), node.right)
        elif isinstance(node.op, ast.Div) and ast.unparse(node.left) not in ("1", "1.0"):
            yield ast.BinOp(ast.Constant(1.0), ast.Div(), node.right)


def _terms(node: ast.AST) -> Iterator[ast.AST]:
    """Every node below this one, but for indices and sizes."""
    yield node
    if not (isinstance(node, ast.Call) and ast.unparse(node.func) in _COUNTING):
        for child in [node.value] if isinstance(node, ast.Subscript) else ast.iter_child_nodes(node):
            yield from _terms(child)


def mutants(module: Any) -> Iterator[tuple[Any, CodeType, str]]:
    """Each function of a module, with its code less one term, and a description."""
    for top in ast.parse(inspect.getsource(module)).body:
        owner, members = (getattr(module, top.name), top.body) if isinstance(top, ast.ClassDef) else (module, [top])
        for definition in members:
            if not isinstance(definition, ast.FunctionDef) or definition.name in _NO_EQUATIONS:
                continue
            for node in (node for statement in definition.body for node in _terms(statement)):
                for replacement in _without_a_term(node):
                    # Copying with this memo puts the replacement in the node's place.
                    changed = copy.deepcopy(definition, {id(node): replacement})
                    code = compile(ast.unparse(ast.fix_missing_locations(changed)), "mutant", "exec")
                    own = next(c for c in code.co_consts if isinstance(c, CodeType) and c.co_name == definition.name)
                    where = f"{module.__name__}:{getattr(node, 'lineno', 0)}"
                    function = getattr(owner, definition.name)
                    getattr(function, "cache_clear", list)()
                    yield inspect.unwrap(function), own, f"{where}: {ast.unparse(node)}  ->  {ast.unparse(replacement)}"


def _passes(test: Any) -> bool:
    signal.setitimer(signal.ITIMER_VIRTUAL, 10)
    return not any(report.failed for report in runtestprotocol(test, log=False))


class Mutator:
    """A pytest plugin that takes over the running of the tests."""

    def __init__(self, modules: list[str]) -> None:
        self._modules = modules

    def pytest_runtestloop(self, session: Any) -> bool:
        signal.signal(signal.SIGVTALRM, lambda *_: pytest.fail("endless loop"))
        reached, cost = {test: set[CodeType]() for test in session.items}, {}
        for test, calls in reached.items():
            started = time.process_time()
            sys.settrace(lambda frame, *_, calls=calls: calls.add(frame.f_code))
            assert _passes(test), f"{test.name} fails as it is"
            sys.settrace(None)
            cost[test] = time.process_time() - started
        tests = sorted(reached, key=cost.__getitem__)
        for name in self._modules:
            caught = total = 0
            for function, code, description in mutants(importlib.import_module(f"pfl_sim.{name}")):
                original, function.__code__ = function.__code__, code
                failing = next((test for test in tests if original in reached[test] and not _passes(test)), None)
                function.__code__, total = original, total + 1
                if failing:
                    caught, tests = caught + 1, [failing, *(test for test in tests if test is not failing)]
                else:
                    print(description, flush=True)
            print(f"{name}: {caught} of {total} caught", flush=True)
        signal.setitimer(signal.ITIMER_VIRTUAL, 0)
        return True


if __name__ == "__main__":
    numba.config.DISABLE_JIT = 1
    intrinsics: Any = importlib.import_module("pfl_sim.flow.compiled.intrinsics")
    intrinsics.exp2, intrinsics.larger = np.exp2, max
    intrinsics.flags_as_bits = lambda flags, first: sum(int(flag) << i for i, flag in enumerate(flags[first:][:64]))
    intrinsics.lowest_bit = lambda word: (word & -word).bit_length() - 1
    options = ["-qs", "--tb=no", "--assert=plain", "-W", "ignore", "-k", _LEFT_OUT]
    sys.exit(pytest.main([*options, *_TESTS], [Mutator(sys.argv[1:] or list(MODULES))]))
