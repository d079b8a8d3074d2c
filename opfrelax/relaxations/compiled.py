"""Lets right-hand sides change after CVXPY has compiled a problem with them.

A `cp.Parameter` would do that, but even one makes the memory of a compile quadratic in the size of
the problem: always in CVXPY 1.9, and with a quadratic objective in 1.10. So they are constants, and
a problem that has read the old ones compiles again.
"""

import inspect
from typing import Any
from weakref import WeakValueDictionary

import cvxpy as cp


class KeptProblem(cp.Problem):  # type: ignore[misc]
    """It stays compiled. Whoever solves it writes the latest sides into the solver's data."""


class Readers:
    """The problems that have compiled some constraints, the user's own among them."""

    def __init__(self) -> None:
        self._problems: WeakValueDictionary[int, Any] = WeakValueDictionary()

    def add_callers(self) -> None:
        """CVXPY does not tell a constraint which problem it is in, but the call stack does."""
        frame = inspect.currentframe()
        while frame := frame and frame.f_back:
            if frame.f_code is cp.Problem.get_problem_data.__code__:
                problem = frame.f_locals["self"]
                if not isinstance(problem, KeptProblem):
                    self._problems[id(problem)] = problem

    def forget_compiles(self) -> None:
        for problem in self._problems.values():
            problem._cache.invalidate()
        self._problems.clear()
