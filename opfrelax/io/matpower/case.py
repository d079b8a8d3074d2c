"""Takes the tables out of a case file's variables, checks them, and keeps what is in service."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from opfrelax._arrays import Array
from opfrelax.errors import InputError
from opfrelax.io.matpower import columns
from opfrelax.io.matpower.table import CaseTable, bus_names, note_on
from opfrelax.io.matpower.unsupported import DORMANT, check_extensions, note_unused_columns
from opfrelax.io.matpower.values import CellArray, Struct, Value, is_empty

_READ = {"version", "baseMVA", "bus", "gen", "branch", "gencost", "dcline", "dclinecost"}
_LABELS = {"areas", "bus_name", "gentype", "genfuel"}
_VERSION_1_OUTPUTS = ("baseMVA", "bus", "gen", "branch", "areas", "gencost")
_LEAST_COLUMNS = {"bus": 13, "gen": 10, "branch": 11, "gencost": 4, "dcline": 17, "dclinecost": 4}
_SOLAR = {"genfuel": ("solar",), "gentype": ("pv", "cp")}  # photovoltaic, concentrated
_LARGEST_BUS_NUMBER = 2**53


@dataclass(frozen=True, eq=False)
class Case:
    """The rows in service. A cost table has a row for each of `gen`, or of `dc_line`."""

    base_mva: float
    bus: CaseTable
    gen: CaseTable
    branch: CaseTable
    tie: CaseTable  # the branches that are out of service, between buses that are not
    real_cost: CaseTable | None
    reactive_cost: CaseTable | None
    dc_line: CaseTable
    dc_cost: CaseTable | None
    is_solar: Array  # for each of `gen`
    notes: list[str]

    def bus_places(self, numbers: Array) -> Array:
        order = np.argsort(self.bus["BUS_I"])
        return order[np.searchsorted(self.bus["BUS_I"], numbers, sorter=order)]


def extract_case(variables: Struct, outputs: Sequence[str]) -> Case:
    fields = _case_fields(variables, outputs)
    notes: list[str] = []
    check_extensions(fields, notes)
    note_on(notes, "field", sorted(fields.keys() - _READ - _LABELS - DORMANT.keys()), "not used")
    bus, gen, branch = _network_tables(fields, notes)
    _check_numbering(bus, gen, branch)
    live_bus, live_gen, live_branch, tie = _in_service(bus, gen, branch, notes)
    case = Case(
        _base_mva(fields),
        bus.where(live_bus),
        gen.where(live_gen),
        branch.where(live_branch),
        branch.where(tie),
        *_cost_tables(fields, live_gen),
        *_dc_tables(fields, bus, live_bus, notes),
        _solar(fields, len(gen), notes)[live_gen],
        notes,
    )
    note_unused_columns(notes, case.bus, case.gen, case.branch, case.real_cost, case.dc_cost)
    return case


def _case_fields(variables: Struct, outputs: Sequence[str]) -> Struct:
    if len(outputs) > 1:
        roles = zip(_VERSION_1_OUTPUTS, outputs, strict=False)
        return {"version": "1"} | {role: variables[n] for role, n in roles if n in variables}
    structs = [name for name, v in variables.items() if isinstance(v, dict) and "bus" in v]
    name = outputs[0] if outputs else structs[0] if len(structs) == 1 else "mpc"
    fields = variables.get(name)
    if not isinstance(fields, dict):
        raise InputError(f"not a MATPOWER case: it defines no struct {name!r}")
    return fields


def _numbers(fields: Struct, name: str) -> Array:
    if name not in fields:
        raise InputError(f"the case has no {name!r}; the file may be cut off")
    value = fields[name]
    if not isinstance(value, np.ndarray):
        raise InputError(f"{name!r} must hold numbers")
    return value.astype(float, copy=False)


def _base_mva(fields: Struct) -> float:
    value = _numbers(fields, "baseMVA")
    if value.size != 1 or not 0 < value.item() < np.inf:
        raise InputError("baseMVA must be one positive number")
    return float(value.item())


def _table(
    fields: Struct, name: str, names: Mapping[str, int], width: int | None = None
) -> CaseTable:
    cells, least = _numbers(fields, name), _LEAST_COLUMNS[name]
    if cells.size == 0:
        cells = np.zeros((0, least))
    if cells.shape[1] < least:
        raise InputError(f"{name} has {cells.shape[1]} columns; it needs at least {least}")
    return CaseTable(name, names, cells[:, :width], np.arange(1, len(cells) + 1))


def _network_tables(fields: Struct, notes: list[str]) -> tuple[CaseTable, CaseTable, CaseTable]:
    bus = _table(fields, "bus", columns.BUS)
    gen = _table(fields, "gen", columns.GEN)
    branch = _table(fields, "branch", columns.BRANCH)
    guess = "2" if gen.cells.shape[1] >= columns.GEN["APF"] else "1"  # as loadcase guesses
    if _version(fields.get("version", guess)) == "2":
        return bus, gen, branch
    # Version 1 keeps results where version 2 has capability curves and angle limits.
    if "version" not in fields and branch.cells.shape[1] > _LEAST_COLUMNS["branch"]:
        notes.append("no version is given: read as version 1, which has no angle limits")
    gen = _table(fields, "gen", columns.GEN, _LEAST_COLUMNS["gen"])
    return bus, gen, _table(fields, "branch", columns.BRANCH, _LEAST_COLUMNS["branch"])


def _version(value: Value) -> str:
    text = f"{value.item():g}" if isinstance(value, np.ndarray) and value.size == 1 else value
    if not isinstance(text, str) or text not in ("1", "2"):
        raise InputError("the case's version must be '1' or '2'")
    return text


def _check_numbering(bus: CaseTable, gen: CaseTable, branch: CaseTable) -> None:
    numbers = bus["BUS_I"]
    whole = (numbers % 1 == 0) & (numbers >= 0) & (numbers < _LARGEST_BUS_NUMBER)
    bus.require(whole, "BUS_I", "must be a whole number that is not negative")
    is_first = np.zeros(len(bus), bool)
    is_first[np.unique(numbers, return_index=True)[1]] = True
    bus.require(is_first, "BUS_I", "an earlier row has the same number")
    bus.require(np.isin(bus["BUS_TYPE"], (1, 2, 3, 4)), "BUS_TYPE", "must be 1, 2, 3 or 4")
    for table, column in ((gen, "GEN_BUS"), (branch, "F_BUS"), (branch, "T_BUS")):
        table.require(np.isin(table[column], numbers), column, "there is no such bus")
    # MATPOWER multiplies a branch's admittance by its status.
    branch.require(np.isin(branch["BR_STATUS"], (0, 1)), "BR_STATUS", "must be 0 or 1")


def _in_service(
    bus: CaseTable, gen: CaseTable, branch: CaseTable, notes: list[str]
) -> tuple[Array, ...]:
    isolated = bus["BUS_TYPE"] == columns.BUS_TYPES["NONE"]
    numbers = bus["BUS_I"][isolated]
    gen_on, branch_on = gen["GEN_STATUS"] > 0, branch["BR_STATUS"] == 1
    gen_cut = np.isin(gen["GEN_BUS"], numbers)
    branch_cut = np.isin(branch["F_BUS"], numbers) | np.isin(branch["T_BUS"], numbers)
    load = bus.where(isolated)["PD"].sum()
    note_on(
        notes, "bus", bus_names(numbers), f"isolated (type 4), left out with {load:g} MW of load"
    )
    note_on(notes, "gen row", gen.rows[gen_on & gen_cut], "at an isolated bus, left out")
    note_on(
        notes, "branch row", branch.rows[branch_on & branch_cut], "at an isolated bus, left out"
    )
    note_on(notes, "gen row", gen.rows[~gen_on], "out of service, left out")
    note_on(notes, "branch row", branch.rows[~branch_on & branch_cut], "out of service, left out")
    return ~isolated, gen_on & ~gen_cut, branch_on & ~branch_cut, ~branch_on & ~branch_cut


def _cost_tables(fields: Struct, live: Array) -> tuple[CaseTable | None, CaseTable | None]:
    if is_empty(fields.get("gencost", "")):
        return None, None
    table, count, places = _table(fields, "gencost", columns.COST), len(live), np.flatnonzero(live)
    if len(table) not in (count, 2 * count):
        raise InputError(
            f"gencost has {len(table)} rows; {count} generators call for {count} or {2 * count}"
        )
    return table.where(places), table.where(places + count) if len(table) > count else None


def _dc_tables(
    fields: Struct, bus: CaseTable, live_bus: Array, notes: list[str]
) -> tuple[CaseTable, CaseTable | None]:
    """The DC lines in service, and their costs."""
    cells = np.zeros((0, 3)) if is_empty(fields.get("dcline", "")) else _numbers(fields, "dcline")
    line = CaseTable("dcline", columns.DC_LINE, cells, np.arange(1, len(cells) + 1))
    if cells.shape[1] < columns.DC_LINE["BR_STATUS"]:
        raise InputError("dcline must be a table with a status column")
    live = line["BR_STATUS"] > 0
    note_on(notes, "dcline row", line.rows[~live], "out of service, left out")
    if not live.any():
        return line.where(live), None
    line = _table(fields, "dcline", columns.DC_LINE)
    for column in ("F_BUS", "T_BUS"):
        line.require(np.isin(line[column], bus["BUS_I"]) | ~live, column, "there is no such bus")
    fed = np.isin([line["F_BUS"], line["T_BUS"]], bus["BUS_I"][live_bus]).all(axis=0)
    note_on(notes, "dcline row", line.rows[live & ~fed], "at an isolated bus, left out")
    if is_empty(fields.get("dclinecost", "")):
        return line.where(live & fed), None
    cost = _table(fields, "dclinecost", columns.COST)
    if len(cost) != len(line):
        raise InputError(f"dclinecost has {len(cost)} rows, and dcline has {len(line)}")
    return line.where(live & fed), cost.where(live & fed)


def _solar(fields: Struct, count: int, notes: list[str]) -> Array:
    solar = np.zeros(count, bool)
    for field, words in _SOLAR.items():
        cells = fields.get(field, CellArray(()))
        labels = cells.labels if isinstance(cells, CellArray) else (str(cells),)
        if len(labels) == count:
            solar |= np.array([label.strip().lower() in words for label in labels], bool)
        elif labels:
            notes.append(f"field {field}: does not have one label for each generator, not used")
    return solar
