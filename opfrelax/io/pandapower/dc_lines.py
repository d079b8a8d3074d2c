"""DC lines as `runpp` models them: a voltage-holding generator at each end."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

from opfrelax.io.pandapower.grid import NetGrid
from opfrelax.io.pandapower.net import Row
from opfrelax.network.devices import Generator


def direction(row: Row) -> tuple[str, str]:
    """The sending end and the receiving one. As in pandapower, a `p_mw` of 0 runs backward."""
    return ("from", "to") if row.number("p_mw") > 0 else ("to", "from")


def terminal_rows(grid: NetGrid) -> Iterator[Row]:
    """Each end that is on a bus in service, with the columns of a controllable gen."""
    for row in grid.net.in_service("dcline"):
        if (percent := row.number("loss_percent", 0)) >= 100:
            row.refuse("loss_percent", "must be below 100")
        sent, most = abs(row.number("p_mw")), row.limit("max_p_mw")
        received = sent * (1 - percent / 100) - row.number("loss_mw", 0)
        powers = (-sent, most and -most, 0.0), (received, 0.0, most)
        for end, (mw, low, high) in zip(direction(row), powers, strict=True):
            cells = {
                "bus": row.reference(f"{end}_bus"),
                "controllable": True,
                "vm_pu": row.positive(f"vm_{end}_pu"),
                "p_mw": mw,
                "min_p_mw": low,
                "max_p_mw": high,
                "min_q_mvar": row.limit(f"min_q_{end}_mvar"),
                "max_q_mvar": row.limit(f"max_q_{end}_mvar"),
            }
            if grid.bus(row, f"{end}_bus").name in grid.buses:
                given = {column: value for column, value in cells.items() if value is not None}
                yield Row("dcline", f"{row.index}.{end}", given)


def linked(grid: NetGrid, parts: Sequence[Any]) -> list[Any]:
    """`parts`, with the receiving end of each DC line tied to its sending end."""
    ends = {part.name: part for part in parts if isinstance(part, Generator)}
    for row in grid.net.in_service("dcline"):
        sender, receiver = (ends.get(f"{row.name}.{end}") for end in direction(row))
        if sender and receiver:
            ends[receiver.name] = replace(
                receiver,
                dc_from=sender.name,
                dc_loss_kw=1e3 * row.number("loss_mw", 0),
                dc_loss_percent=row.number("loss_percent", 0),
            )
            grid.remark(
                row,
                "carries power only in the direction of p_mw, with the loss that runpp gives it "
                "(runopp's differs), which is not part of loss_kw",
            )
        elif alone := sender or receiver:
            ends[alone.name] = replace(alone, kw_min=alone.kw, kw_max=alone.kw)
            grid.remark(row, "one end is cut off; as in runpp, the other keeps its power")
    return [ends[part.name] if isinstance(part, Generator) else part for part in parts]
