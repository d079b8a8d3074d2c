"""Writes a proof: the claim, the network, the point and the multipliers."""

import json
import os
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np

from opfrelax._limit_words import quantity
from opfrelax.io.output import write_text
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.proof import checker, multipliers, statement
from opfrelax.proof.api import falls_short, obstacle
from opfrelax.proof.duals import Duals
from opfrelax.proof.reading import FORMAT, VERSION
from opfrelax.result import Result


def write_proof(
    opf: Opf,
    flow: Flow,
    duals: Sequence[Duals],
    left_out: Sequence[str],
    result: Result,
    path: str | os.PathLike[str],
) -> None:
    network, point = statement.network(opf, flow), statement.point(flow)
    unproved, claim, found = [*left_out, *_not_stated(opf)], result.lower_bound, None
    with np.errstate(all="ignore"):
        checked = checker.StatedPoint(checker.StatedCircuit(network), point)
        if opf.terms and not np.isclose(checked.objective(), result.objective or 0, 1e-7, 1e-9):
            network["minimise"] = "other"
        if claim is not None and not opf.terms and not obstacle(network):
            found, bound = multipliers.best(checked, [*duals, Duals.zero(opf)], claim)
            if falls_short(bound, claim):
                unproved.append(
                    f"The claimed bound, by the method {result.method}, rests on more than prices: "
                    "on narrowed ranges, cuts or branching, which a proof does not hold."
                )
    proof = {
        "format": FORMAT,
        "version": VERSION,
        "claim": {"objective": result.objective, "lower_bound": claim, "unproved": unproved},
        "network": network,
        "point": point,
        "multipliers": found,
    }
    write_text({Path(path): _text(proof) + "\n"})


def _not_stated(opf: Opf) -> Iterator[str]:
    if opf.terms:
        yield "The problem has terms of its own, which a proof cannot state. So it has no bound."
    known = {*statement.LIST_OF, "source_kw", "source_kvar"}
    for kind in sorted({family.kind for family in opf.limits} - known):
        yield f"A proof cannot state the limits on {quantity(kind)}."
    if opf.ports.ranges.susceptance[opf.gangs.followers].any():
        yield "A proof cannot state that a capacitor's phases move together."


def _text(value: object, indent: str = "") -> str:
    """JSON with a line for each element, load and limit."""
    inner = indent + "  "
    if isinstance(value, dict) and len(indent) < 4:
        lines = (f'{inner}"{key}": {_text(item, inner)}' for key, item in value.items())
        return "{\n" + ",\n".join(lines) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict):
        return "[\n" + ",\n".join(inner + _text(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)
