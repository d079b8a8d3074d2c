"""The tables of the format, and the other names that people give to tables and columns."""

from opfrelax.io.parsing.cells import key
from opfrelax.network import components, controls, devices

VERSION = 3  # earlier ones lack some columns, whose defaults give them their meaning

# Within a group of the network, components come in this order unless rows have an `order`.
COMPONENTS: dict[str, type] = {
    "buses": components.Bus,
    "sources": components.Source,
    "transformers": components.Transformer,
    "lines": components.Line,
    "switches": components.Switch,
    "regulators": components.Regulator,
    "two_ports": components.TwoPort,
    "shunts": components.Shunt,
    "loads": devices.Load,
    "capacitors": devices.Capacitor,
    "inverters": devices.Inverter,
    "generators": devices.Generator,
    "flexible_loads": devices.FlexibleLoad,
    "regulator_controls": controls.RegulatorControl,
    "capacitor_controls": controls.CapacitorControl,
    "inverter_controls": controls.InverterControl,
    "unmodelled_controls": controls.UnmodelledControl,
}
TABLES = ("network", *COMPONENTS, "linecodes", "load_models")
WINDING_PREFIXES = ("from_", "to_", *(f"w{k}_" for k in range(3, 9)))

_TABLE_BY_KEY = {
    key(spelling): table
    for table in TABLES
    for spelling in (table, table.removesuffix("s"), table.removesuffix("es"))
} | {"branches": "lines", "branch": "lines"}

_END = ("", "_bus", "_node", "_end", "_end_bus", "_end_node")
_NUMBER = ("id", "no", "number")
POWER_WORDS = {
    "kw": ("real_power", "active_power", "real_load", "active_load", "real_power_load"),
    "kvar": ("reactive_power", "reactive_load", "reactive_power_load"),
}
IMPEDANCE_WORDS = {"r": "resistance", "x": "reactance"}
SYNONYMS = {
    "name": ("id", "no", "number", *(f"{w}_{n}" for w in ("branch", "line") for n in _NUMBER)),
    "from_bus": (
        "fbus",
        "bus1",
        "node1",
        "bus_from",
        *(word + end for word in ("from", "sending", "start") for end in _END),
    ),
    "to_bus": (
        "tbus",
        "bus2",
        "node2",
        "bus_to",
        "end_bus",
        "end_node",
        *(word + end for word in ("to", "receiving") for end in _END),
    ),
    "in_service": ("status",),
    "power_factor": ("pf",),
    "code": ("linecode",),
}


def table_named(name: str) -> str | None:
    """The table that a file's stem or a sheet's title stands for."""
    return _TABLE_BY_KEY.get(key(name))
