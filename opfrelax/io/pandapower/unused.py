"""Notes on what a net says and a network does not hold."""

from collections.abc import Iterable

from opfrelax.io.pandapower.generation import is_controllable
from opfrelax.io.pandapower.grid import NetGrid

_ENTRIES = {
    "profiles": "not used in one moment; profiles (--profiles) gives them as scenarios",
    "loadcases": "not used; the network is the one moment that the element tables give",
    "measurement": "not used",
    "protection": "not used",
}


def note_unused(grid: NetGrid, element_tables: Iterable[str]) -> None:
    net = grid.net
    for table in element_tables:
        for row in net.rows(table):
            if not row.flag("in_service", True) and row.name not in grid.tied:
                grid.remark(row, "out of service, left out")
    for option in ("enforce_q_lims", "enforce_p_lims"):
        if net.options.flag(option):
            grid.remark(option, "power limits bind in an OPF here, but not in a power flow")
    for entry, remark in _ENTRIES.items():
        if net.holds(entry):
            grid.remark(entry, remark)
    _note_unused_limits(grid)


def _note_unused_limits(grid: NetGrid) -> None:
    for row in grid.connected("shunt"):
        if row.number("max_step", 1) > 1:
            grid.remark(row, "stays at its present step")
    for row in filter(is_controllable, grid.connected("storage")):
        grid.remark(row, "its stored energy limits only a schedule, as an OPF is one moment")
    for table in ("gen", "sgen", "storage"):
        for row in filter(is_controllable, grid.connected(table)):
            if row.limit("sn_mva"):
                grid.remark(row, "as in runopp, sn_mva is no limit")
    for row in grid.net.rows("switch"):
        if row.cells["et"] != "b" and row.limit("in_ka"):
            grid.remark(row, "in_ka is not used on the switch of a line or a transformer")
