"""What a network cannot hold: refused if it would change the answer, and otherwise noted."""

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.matpower.table import CaseTable, note_on
from opfrelax.io.matpower.values import Struct, is_empty

_EXTENSIONS = {
    "A l u user_constraints": "user constraints",
    "N Cw H fparm": "user costs",
    "z0 zl zu": "user variables",
    "userfcn": "callbacks",
    "bus3p buslink gen3p line3p load3p shunt3p xfmr3p": "three-phase tables",
    "busdc convdc branchdc dcbus dcconv dcbranch": "DC grids",
    "storage": "storage units",
    "switch": "switch tables",
}
_MEANING = {field: what for fields, what in _EXTENSIONS.items() for field in fields.split()}
# MATPOWER itself passes these over until a callback, which is refused, switches them on.
DORMANT = {"reserves": "reserve requirements", "if": "interface limits", "softlims": "soft limits"}
_NETWORK_TABLES = ("bus", "gen", "branch")
_UNUSED = {
    "branch": {"RATE_B RATE_C": "RATE_B and RATE_C are not used; only RATE_A is a limit"},
    "gen": {
        "RAMP_AGC RAMP_10 RAMP_30 RAMP_Q": "ramp rates are not used",
        "APF": "participation factors are not used",
    },
    "gencost": {"STARTUP SHUTDOWN": "start-up and shut-down costs are not used"},
    "dclinecost": {"STARTUP SHUTDOWN": "start-up and shut-down costs are not used"},
}


def check_extensions(fields: Struct, notes: list[str]) -> None:
    for field, value in fields.items():
        if is_empty(value):
            continue
        if field in _MEANING:
            raise InputError(
                f"field {field!r}: {_MEANING[field]} are not modelled; remove it to do without them"
            )
        if field in DORMANT:
            remark = f"{DORMANT[field]} are not used, as in MATPOWER until they are toggled on"
            note_on(notes, "field", [field], remark)


def note_unused_columns(notes: list[str], *tables: CaseTable | None) -> None:
    for table in filter(None, tables):
        for names, remark in _UNUSED.get(table.name, {}).items():
            places = np.array([table.columns[name] - 1 for name in names.split()])
            cells = table.cells[:, places[places < table.cells.shape[1]]]
            stated = np.isfinite(cells) & (cells != 0)
            if table.name == "branch":
                stated &= cells != table.limit("RATE_A")[:, None]
            note_on(notes, f"{table.name} row", table.rows[stated.any(axis=1)], remark)
        if table.name in _NETWORK_TABLES:
            last = max(table.columns.values())
            further = np.nan_to_num(table.cells[:, last:]).any(axis=0)
            remark = "not one of MATPOWER's, not used"
            note_on(notes, f"{table.name} column", last + 1 + np.flatnonzero(further), remark)
