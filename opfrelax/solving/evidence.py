"""What a result keeps of the multipliers: the parts of its prices, and the makings of a proof."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from opfrelax.problem.price_parts import price_parts
from opfrelax.problem.shedding import Relief
from opfrelax.proof.duals import Duals
from opfrelax.proof.evidence import Evidence
from opfrelax.search.state import Search


def of_prices(search: Search, buses: pd.DataFrame) -> dict[str, Any]:
    """Return those fields of a result. `buses` has its prices already."""
    if (best := search.best) is None:
        return {}
    fields: dict[str, Any] = {}
    duals, circuit, solution = [], best.opf.circuit, search.solution
    if (known := best.prices()) is not None:
        parts = np.array(price_parts(best.opf, known))[:, circuit.nodes.number > 0] / circuit.kva
        parts[:, buses["price_kw"].isna()] = np.nan
        columns = dict(zip(("energy", "loss", "congestion", "voltage"), parts, strict=True))
        fields["price_parts"] = pd.DataFrame({"bus": buses.bus, "phase": buses.phase, **columns})
        assert best.multipliers is not None
        duals.append(Duals.of_prices(best.opf, known, best.multipliers))
    if solution and solution.x is not None and solution.relaxed.enclosure.opf.circuit is circuit:
        is_claimed = search.relaxation_bound and search.relaxation_bound.value >= search.bound.value
        duals.insert(0 if is_claimed else len(duals), Duals.of_relaxation(solution))
    opf = replace(best.problem.whole.opf)  # without its program, which is large
    return fields | {"_evidence": Evidence(opf, best.flow, duals, tuple(_left_out(search)))}


def _left_out(search: Search) -> Iterator[str]:
    choices = search.problem.choices
    if choices.taps or choices.switches:
        yield "The bound is checked at the chosen taps and switches, and not at the others."
    if search.problem.opf.term(Relief):
        yield "Load that is shed is stated as a generator beside it, and its share is not checked."
    if choices.switched:
        yield "Devices that move in steps are checked as if they moved smoothly."
