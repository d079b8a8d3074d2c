"""DC lines as MATPOWER's toggle_dcline models them: a generator at each end."""

from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.matpower.case import Case
from opfrelax.io.matpower.costs import of_power_drawn, read_costs
from opfrelax.io.matpower.table import CaseTable, bus_names, by_row, note_on, optional
from opfrelax.network.devices import Generator


def terminals(case: Case) -> list[Generator]:
    """The from ends, then the to ends, each with the voltage that it asks for."""
    line = case.dc_line
    remark = (
        "a generator at each end, as with toggle_dcline; the loss between them is not part of "
        "loss_kw"
    )
    note_on(case.notes, "dcline row", line.rows, remark)
    line.require(line["LOSS1"] < 1, "LOSS1", "must be below 1")
    least, most = _range_sent(line)
    costs = read_costs(case.dc_cost, len(line), case.notes)
    starts = _ends(line, "from", -line["PF"], -most, -least)
    ends = _ends(line, "to", *(_received(line, mw) for mw in (line["PF"], least, most)))
    losses = zip((1e3 * line["LOSS0"]).tolist(), (100 * line["LOSS1"]).tolist(), strict=True)
    return [
        *(replace(end, cost=of_power_drawn(cost)) for end, cost in zip(starts, costs, strict=True)),
        *(
            replace(end, dc_from=start.name, dc_loss_kw=kw, dc_loss_percent=percent)
            for start, end, (kw, percent) in zip(starts, ends, losses, strict=True)
        ),
    ]


def _received(line: CaseTable, sent: Array) -> Array:
    received: Array = sent * (1 - line["LOSS1"]) - line["LOSS0"]
    return received


def _range_sent(line: CaseTable) -> tuple[Array, Array]:
    """A limit holds where the power enters the line, so a negative one holds at the to end."""
    line.require(line.limit("PMIN") <= line.limit("PMAX"), "PMIN", "is above PMAX")
    least, most = (
        np.where(mw >= 0, mw, (mw + line["LOSS0"]) / (1 - line["LOSS1"]))
        for mw in (line.limit("PMIN"), line.limit("PMAX"))
    )
    return least, most


def _ends(line: CaseTable, end: str, mw: Array, least: Array, most: Array) -> list[Generator]:
    side = end[0].upper()
    line.require(line[f"V{side}"] > 0, f"V{side}", "must be positive")
    powers = {
        "kw": mw,
        "kvar": line[f"Q{side}"],
        "kw_min": least,
        "kw_max": most,
        "kvar_min": line.limit(f"QMIN{side}"),
        "kvar_max": line.limit(f"QMAX{side}"),
    }
    columns: dict[str, list[Any]] = {
        "name": [f"dcline{row}.{end}" for row in line.rows.tolist()],
        "bus": bus_names(line[f"{side}_BUS"]),
        "vm_pu": line[f"V{side}"].tolist(),
        **{field: optional(0.0 + 1e3 * v, np.isinf(v)) for field, v in powers.items()},
    }
    return [Generator(**fields) for fields in by_row(columns)]
