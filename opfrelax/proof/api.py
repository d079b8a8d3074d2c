"""`opfrelax.check`: compares what a proof claims with what `proof/checker.py` recomputes."""

import math
import os
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from opfrelax._words import listed
from opfrelax.errors import InputError, naming
from opfrelax.proof import checker
from opfrelax.proof.reading import read_proof

MOST_PORTS = 5000  # the quadratic is dense, and at this size takes about 2 GB
_AGREEMENT, _ZERO = 1e-6, 1e-9  # of a claim; and in its own units
_FEASIBILITY = 2e-6  # of a limit's size: twice what a solve allows itself
_PAST_THE_POINT = 1e-4  # a bound may exceed a point that is a hair outside a dear limit
_MOST_SHOWN = 10


@dataclass(frozen=True)
class Check:
    """What could be recomputed from a proof.

    `holds` is True if all that it claims was proved, and False if it refutes itself. It is None if
    nothing is refuted but a part could not be checked. Even then `checked_bound` is a true bound
    for the network as the file states it.
    """

    holds: bool | None
    objective: float | None
    checked_bound: float | None
    claimed_bound: float | None
    faults: tuple[str, ...]
    unchecked: tuple[str, ...]
    assumptions: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON."""
        return {k: list(v) if isinstance(v, tuple) else v for k, v in asdict(self).items()}

    def __str__(self) -> str:
        verdict = {
            True: "The proof holds.",
            False: "The proof is refuted.",
            None: "Only a part of the proof could be checked. That part holds.",
        }
        figures = {
            "Objective": self.objective,
            "Checked bound": self.checked_bound,
            "Claimed bound": self.claimed_bound,
        }
        lines = [f"{k:<15}{'none' if v is None else f'{v:.10g}'}" for k, v in figures.items()]
        lines += [*self.faults, *self.unchecked, *self.assumptions]
        return "\n".join([verdict[self.holds], *lines])


def check(path: str | os.PathLike[str]) -> Check:
    """Recompute the point's feasibility and the bound from a proof file alone, with no solver.

    Args:
        path: What `Result.write_proof` or `solve --proof` wrote.

    Returns:
        Whether it `holds`, the `objective` and `checked_bound` as recomputed, the `claimed_bound`,
        and in words its `faults`, what is `unchecked`, and its `assumptions`.

    Examples:
        >>> import opfrelax as opf
        >>> opf.solve("sce56").write_proof("proof.json")
        >>> opf.check("proof.json").holds
        True
    """
    with naming(path), np.errstate(all="ignore"):
        proof = read_proof(Path(path))
        try:
            circuit = checker.StatedCircuit(proof["network"])
        except RuntimeError:
            raise InputError("network: its equations leave a voltage or current open") from None
        try:
            return _judged(proof, checker.StatedPoint(circuit, proof["point"]))
        except (ArithmeticError, np.linalg.LinAlgError) as error:
            raise InputError(f"its numbers cannot be worked with: {error}") from None


def obstacle(network: dict[str, Any]) -> str | None:
    """Why no bound can be checked on that network, if none can."""
    if network["minimise"] == "other":
        return "The objective is not one that a proof can state, so only the point is checked."
    if names := [load["name"] for load in network["loads"] if not checker.is_plain(load)]:
        some = listed([*dict.fromkeys(names)])
        return (
            f"No bound is checked, as loads change with voltage: {some}. "
            "Solve with constant-power loads for a whole proof."
        )
    if sum(len(network[kind]) for kind in ("sources", "loads", "outputs")) > MOST_PORTS:
        return f"No bound is checked, as there are over {MOST_PORTS:,} phases of loads and devices."
    return None


def falls_short(bound: float, claim: float) -> bool:
    return not bound >= claim - _AGREEMENT * abs(claim) - _ZERO


def _judged(proof: dict[str, Any], point: checker.StatedPoint) -> Check:
    network, claim, multipliers = proof["network"], proof["claim"], proof["multipliers"]
    claimed, bound, unchecked = claim["lower_bound"], -math.inf, list(claim["unproved"])
    if why := obstacle(network):
        unchecked.append(why)
    elif multipliers is not None:
        bound = checker.Lagrangian(point, multipliers).least()
    faults = list(_broken(point))
    if len(faults) > _MOST_SHOWN:
        faults[_MOST_SHOWN:] = [f"The point breaks {len(faults) - _MOST_SHOWN} more conditions."]
    objective = math.nan if network["minimise"] == "other" else point.objective()
    stated = claim["objective"]
    if network["minimise"] != "other" and not math.isclose(
        objective, stated, rel_tol=_AGREEMENT, abs_tol=1e3 * _ZERO
    ):
        faults.append(f"The objective is claimed to be {stated:.10g}, and is {objective:.10g}.")
    ceiling = stated + _PAST_THE_POINT * abs(stated) + _ZERO
    if claimed is not None and falls_short(bound, claimed):
        if claimed > ceiling:
            faults.append("The claimed bound is above the objective of the proof's own point.")
        elif not unchecked:
            faults.append("The multipliers do not prove the claimed bound.")
    if bound > ceiling and not faults:
        unchecked.append(
            "The point is not proved feasible. It is within the tolerance of every limit, but "
            "the checked bound is above its objective."
        )
    figures = (float(value) if math.isfinite(value) else None for value in (objective, bound))
    holds = False if faults else None if unchecked else True
    texts = tuple(faults), tuple(unchecked), tuple(_assumptions(network))
    return Check(holds, next(figures), next(figures), claimed, *texts)


def _broken(point: checker.StatedPoint) -> Iterator[str]:
    for owner, quantity, value, (low, high), size in point.conditions():
        allowed = _FEASIBILITY * size + _ZERO
        if not (math.isfinite(allowed) and low - allowed <= value <= high + allowed):
            wanted = f"{low:.8g}" if low == high else f"{low:.8g} to {high:.8g}"
            yield f"At {owner['name']!r}, the {quantity} is {value:.8g}, and must be {wanted}."


def _assumptions(network: dict[str, Any]) -> Iterator[str]:
    if names := [limit["name"] for limit in network["voltages"] if limit.get("assumed")]:
        yield f"The file assumes a range for the voltage across a port at {listed(names)}."
