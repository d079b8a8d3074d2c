"""A certificate in plain words."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING

from opfrelax.exactness.estimate import Gap
from opfrelax.exactness.theorems import Theorem
from opfrelax.exactness.verdict import Verdict

if TYPE_CHECKING:
    from opfrelax.exactness.certificate import Certificate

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
        methods = _listed(list(dict.fromkeys(m for theorem in own for m in theorem.methods)), "or")
        names = _listed([theorem.name for theorem in own], "or")
        lines.append(f"Not guaranteed by Theorem {names}: that {methods} is exact, as {obstacles}.")
    if not covered:
        lines.append("The conditions are only sufficient: a relaxation may be exact all the same.")
    return lines


def _guarantee(theorem: Theorem) -> str:
    claim = (
        f"Guaranteed by Theorem {theorem.name}: any solution of {_listed(theorem.methods, 'or')} "
        "is exact, and so a global optimum of "
    )
    if theorem.methods[0].endswith("-m"):
        return claim + "OPF-m, which keeps the lossless voltage within the upper limits."
    return claim + "the OPF."


def _listed(items: Sequence[object], last: str) -> str:
    *most, final = map(str, items)
    return f"{', '.join(most)} {last} {final}" if most else final


def lines_named(pair: tuple[str, str]) -> str:
    return f"on {pair[0]!r}" if pair[0] == pair[1] else f"from {pair[1]!r} up to {pair[0]!r}"


def on_c1(c: "Certificate") -> list[str]:
    if c.c1_margin is None:
        return (
            [] if c.kind == "dc" else ["C1 is not defined: it needs a single-phase tree of lines."]
        )
    state = f"C1 fails {lines_named(c.c1_failure)}." if c.c1_failure else "C1 holds."
    if c.c1_margin == math.inf:
        margin = "Its margin is unbounded: nothing can inject through a line that feeds another."
    elif c.c1_margin == 0 or c.c1_limiting is None:
        margin = "Its margin is 0."
    else:
        margin = (
            f"Its margin is {c.c1_margin:.4f}: with more than that multiple of the generation and "
            f"capacitors, it fails {lines_named(c.c1_limiting)}."
        )
    met = _listed(c.c1_conditions, "and") if c.c1_conditions else "none"
    return [f"{state} {margin} Conditions of Theorem 6.8 that hold: {met}."]


def on_solve(verdict: Verdict | None, kind: str) -> list[str]:
    if verdict is None:
        return []
    result = verdict.result
    exact = " The relaxation is exact" if result.status == "optimal" else " Its lines are exact"
    exact += f", at a rank ratio of {result.rank_ratio or 0:.1e}."
    if result.status != "optimal" and result.load_rank_ratio is not None:
        exact += " Its loads are relaxed too, and that can leave a gap."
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


def on_gap(gap: Gap) -> list[str]:
    if not gap.drawn:
        return []
    if gap.largest is None:
        return [f"The modification gap is unknown: none of {gap.drawn} sample(s) was feasible."]
    return [
        f"The modification gap is at least {gap.largest:.2g} pu², from {gap.feasible} feasible "
        f"sample(s) of {gap.drawn}. OPF-m only leaves out points within the gap of an upper limit."
    ]
