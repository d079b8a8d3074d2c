"""A certificate in plain words."""

import math
from collections.abc import Sequence

from opfrelax._words import counted, figure, listed, ratio
from opfrelax.exactness.lossless_voltage import ModificationGap
from opfrelax.exactness.theorems import Theorem
from opfrelax.exactness.verdict import Verdict

EQUIVALENT = "For the single-phase equivalent (§6.5.1), which proves nothing about the feeder:"


def on_theorems(theorems: Sequence[Theorem]) -> list[str]:
    lines = [_guarantee(theorem) for theorem in theorems if theorem.applies]
    covered = {method for theorem in theorems if theorem.applies for method in theorem.methods}
    by_obstacles: dict[str, list[Theorem]] = {}
    for theorem in theorems:
        if not covered.issuperset(theorem.methods):
            obstacles = "; ".join(why for why in theorem.premises.values() if why)
            by_obstacles.setdefault(obstacles, []).append(theorem)
    for obstacles, own in by_obstacles.items():
        methods = _any_of(list(dict.fromkeys(m for theorem in own for m in theorem.methods)))
        names = _any_of([theorem.name for theorem in own])
        lines.append(f"Theorem {names} does not guarantee that {methods} is exact: {obstacles}.")
    if not covered:
        lines.append("The conditions are only sufficient: a relaxation may be exact all the same.")
    return lines


def _guarantee(theorem: Theorem) -> str:
    claim = (
        f"Guaranteed by Theorem {theorem.name}: any solution of {_any_of(theorem.methods)} "
        "is exact, and so a global optimum of "
    )
    if theorem.methods[0].endswith("-m"):
        return claim + "OPF-m, which keeps the lossless voltage within the upper limits."
    return claim + "the OPF."


def _any_of(names: Sequence[str]) -> str:
    return listed(names, most=len(names), last=" or ")


def lines_named(pair: tuple[str, str]) -> str:
    return f"on {pair[0]!r}" if pair[0] == pair[1] else f"from {pair[1]!r} up to {pair[0]!r}"


def on_c1(
    kind: str,
    margin: float | None,
    failure: tuple[str, str] | None,
    limiting: tuple[str, str] | None,
    conditions: Sequence[int],
) -> list[str]:
    if margin is None:
        return [] if kind == "dc" else ["C1 is not defined: it needs a single-phase tree of lines."]
    state = f"C1 fails {lines_named(failure)}." if failure else "C1 holds."
    if margin == math.inf:
        on_margin = "Its margin is unbounded: nothing can inject through a line that feeds another."
    elif margin == 0 or limiting is None:
        on_margin = "Its margin is 0."
    else:
        on_margin = (
            f"Its margin is {margin:.4f}: with more than that multiple of the generation and "
            f"capacitors, it fails {lines_named(limiting)}."
        )
    met = listed([str(number) for number in conditions]) or "none"
    return [f"{state} {on_margin} Conditions of Theorem 6.8 that hold: {met}."]


def on_solve(verdict: Verdict | None, kind: str) -> list[str]:
    if verdict is None:
        return []
    result = verdict.result
    exact = f" The relaxation is exact: the rank ratio is {ratio(result.rank_ratio or 0)}."
    lines = [
        f"A solve of the {kind.replace('dc', 'DC')} network by {result.method} ends as "
        f"{result.status}. {result.message}{exact * bool(result.exact)}"
    ]
    if verdict.c2_worst is not None:
        bus, estimate, high = verdict.c2_worst
        name = "v̂ ≤ v̄" if kind == "dc" else "C2"
        lines.append(
            f"{name} {'holds' if verdict.c2_holds else 'fails'} at the relaxation's solution"
            + f": the lossless voltage at bus {bus!r} is {estimate:.4f} pu, against a limit of "
            f"{high:g}." * (high < math.inf)
        )
    return lines


def on_gap(gap: ModificationGap) -> list[str]:
    if not gap.drawn:
        return []
    if gap.largest is None:
        none = "the one sample was not" if gap.drawn == 1 else f"none of {gap.drawn:,} samples was"
        return [f"The modification gap is unknown: {none} feasible."]
    return [
        f"The modification gap is at least {figure(gap.largest, 2, 12)} pu², from "
        f"{counted(gap.feasible, 'feasible sample')} of {gap.drawn:,}. "
        "OPF-m only leaves out points within the gap of an upper limit."
    ]
