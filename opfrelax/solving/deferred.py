"""A result that prices have proved, whose relaxation is solved only if its figures are read."""

import math
from collections.abc import Callable
from typing import Any

from opfrelax.relaxations.solution import Solution
from opfrelax.result import Result

_OF_RELAXATION = "rank_ratio load_rank_ratio exact relaxed_objective relaxation_bound branches"
_NEED_IT = frozenset([*_OF_RELAXATION.split(), "__dict__", "__class__", "__reduce_ex__"])


class _Deferred(Result):
    """It turns into a plain `Result` when one of those figures is read, or it is copied."""

    def __getattribute__(self, name: str) -> Any:
        if name in _NEED_IT:
            fields = object.__getattribute__(self, "__dict__")
            fields |= _figures(fields["_solution"](), fields["branches"])
            del fields["_solution"]
            object.__setattr__(self, "__class__", Result)
        return object.__getattribute__(self, name)

    def __repr__(self) -> str:
        return self.__class__.__repr__(self)


def deferring(result: Result, solution: Callable[[], Solution]) -> Result:
    vars(result)["_solution"] = solution
    object.__setattr__(result, "__class__", _Deferred)
    return result


def _figures(solution: Solution, branches: Any) -> dict[str, Any]:
    if solution.x is None:
        return {}
    return {
        "branches": branches.assign(rank_ratio=solution.element_ratios[: len(branches)]),
        "rank_ratio": solution.rank_ratio,
        "load_rank_ratio": solution.load_rank_ratio,
        "exact": solution.exact,
        "relaxed_objective": solution.value,
        "relaxation_bound": bound if math.isfinite(bound := solution.bound()) else None,
    }
