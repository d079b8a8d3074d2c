"""A certificate in plain words."""

import math
from collections.abc import Sequence

from opfrelax._words import counted, figure, listed, ratio
from opfrelax.exactness.lossless_voltage import ModificationGap
from opfrelax.exactness.remedies import Remedy
from opfrelax.exactness.theorems import Theorem, guaranteed_by
from opfrelax.exactness.verdict import Verdict

EQUIVALENT = "The single-phase equivalent (§6.5.1) proves nothing about the feeder. On it:"


def on_guarantees(theorems: Sequence[Theorem]) -> list[str]:
    return [_guarantee(theorem) for theorem in theorems if theorem.applies] or [
        "No relaxation is guaranteed to be exact, though one may be exact all the same."
    ]


def on_obstacles(theorems: Sequence[Theorem]) -> list[str]:
    lines, covered = [], set(guaranteed_by(theorems))
    by_obstacles: dict[str, list[Theorem]] = {}
    for theorem in theorems:
        if not covered.issuperset(theorem.methods):
            obstacles = "; ".join(why for why in theorem.premises.values() if why)
            by_obstacles.setdefault(obstacles, []).append(theorem)
    for obstacles, own in by_obstacles.items():
        methods = _any_of(list(dict.fromkeys(m for theorem in own for m in theorem.methods)))
        names = _any_of([theorem.name for theorem in own])
        lines.append(f"In the way of Theorem {names}, for {methods}: {obstacles}.")
    return lines


def on_remedies(remedies: Sequence[Remedy]) -> list[str]:
    if not remedies:
        return []
    then = listed(remedies[-1].guaranteed) or "still nothing"
    return [
        *map(on_remedy, remedies),
        f"After {'that' if len(remedies) == 1 else 'these, in turn'}, {then} would be guaranteed, "
        "on the simplified network only.",
    ]


def on_remedy(remedy: Remedy, label: str = "Remedy") -> str:
    volts, kw = remedy.voltage_change_pu, remedy.loss_change_kw
    if volts is None or kw is None:
        moves = "There is no power flow to compare."
    elif volts == 0 and kw == 0:
        moves = "The power flow stays as it is."
    else:
        moves = f"It moves voltages by up to {volts:.2g} pu, and the loss by {kw:+.3g} kW."
    premises = listed([f'"{premise}"' for premise in remedy.premises])
    return f"{label}: {remedy.call}, for {premises}. {moves}"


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


def on_margin(holds: bool | None, margin: float | None, of_equivalent: bool) -> list[str]:
    if margin is None:
        return []
    size = "an unbounded margin" if margin == math.inf else f"a margin of {margin:.4f}"
    where = " on the single-phase equivalent" * of_equivalent
    return [f"C1 {'holds' if holds else 'fails'}{where}, with {size}."]


def on_c1(
    kind: str, margin: float | None, limiting: tuple[str, str] | None, conditions: Sequence[int]
) -> list[str]:
    if margin is None:
        return [] if kind == "dc" else ["C1 is not defined: it needs a single-phase tree of lines."]
    sentences = []
    if margin == math.inf:
        sentences.append("C1 cannot fail, as nothing can inject through a line that feeds another.")
    elif margin > 0 and limiting:
        sentences.append(
            "C1's margin is the multiple of the generation and capacitors at which it first fails, "
            f"{lines_named(limiting)}."
        )
    if conditions:
        sentences.append(f"Conditions of Theorem 6.8 that hold: {listed([*map(str, conditions)])}.")
    return [" ".join(sentences)] * bool(sentences)


def on_solve(verdict: Verdict | None) -> list[str]:
    if verdict is None:
        return []
    result = verdict.result
    lead = f"A solve by {result.method} ends as {result.status}"
    if result.exact and result.status == "optimal":
        return [f"{lead}, and is exact: the rank ratio is {ratio(result.rank_ratio or 0)}."]
    return [f"{lead}{', and is inexact' * (result.exact is False)}. {result.message}"]


def on_c2(verdict: Verdict | None, kind: str) -> list[str]:
    if verdict is None or verdict.c2_worst is None:
        return []
    bus, estimate, high = verdict.c2_worst
    name = "v̂ ≤ v̄" if kind == "dc" else "C2"
    where = (
        f": the lossless voltage at bus {bus!r} is {estimate:.4f} pu, against a limit of {high:g}"
    )
    state = "holds" if verdict.c2_holds else "fails"
    return [f"{name} {state} at the relaxation's solution{where * (high < math.inf)}."]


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
