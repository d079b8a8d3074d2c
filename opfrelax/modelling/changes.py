"""New loads, solar power and limits for a network whose circuit stays as it is."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from numbers import Complex, Real
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from opfrelax.circuit.circuit import Circuit
from opfrelax.errors import InputError
from opfrelax.network.model import Network
from opfrelax.network.solar import is_solar, offered, offered_kw
from opfrelax.network.ties import in_effect

NewLoads: TypeAlias = float | Mapping[str, float | tuple[float, float]] | pd.DataFrame | ArrayLike
NewSolar: TypeAlias = float | Mapping[str, float] | ArrayLike

_NAME_COLUMNS = ("load", "device", "name")


def _changed(
    parts: Sequence[Any], changes: Mapping[str, Any], kind: str, change: Callable[[Any, Any], Any]
) -> list[Any]:
    if unknown := set(changes) - {part.name for part in parts}:
        raise InputError(f"there is no {kind} {sorted(unknown, key=str)[0]!r}")
    return [change(part, changes[part.name]) if part.name in changes else part for part in parts]


def loads_by_name(original: Network, loads: NewLoads) -> Mapping[str, Any]:
    """Return kW or (kW, kvar) by name. A number scales the `original` loads."""
    if isinstance(loads, Real):
        return {d.name: (d.kw * float(loads), d.kvar * float(loads)) for d in original.loads}
    return _by_name(loads, original.loads, "loads", ("kw", "kvar"))


def solar_by_name(original: Network, solar: NewSolar) -> Mapping[str, Any]:
    """Return the available kW by name. A number scales what the `original` plants have."""
    if not (plants := [device for device in original.devices if is_solar(device)]):
        raise InputError("solar is given, but the network has no solar plant")
    if isinstance(solar, Real):
        if not 0 <= float(solar) < np.inf:
            raise InputError(f"a factor on solar must be zero or more, not {solar!r}")
        return {plant.name: offered_kw(plant) * float(solar) for plant in plants}
    return _by_name(solar, plants, "solar", ("kw",))


def _by_name(
    given: Any, parts: Sequence[Any], what: str, fields: tuple[str, ...]
) -> Mapping[str, Any]:
    """A table's rows go by their names. Without any, they are in the network's order."""
    if isinstance(given, Mapping):
        return given
    names, buses = [part.name for part in parts], None
    if isinstance(given, pd.DataFrame):
        given = _known_columns(given, what, fields)
        buses = given.pop("bus") if "bus" in given else None
    if isinstance(given, pd.DataFrame | pd.Series):
        if not given.index.equals(pd.RangeIndex(len(given))):
            names = [str(name) for name in given.index]
        if repeated := pd.Index(names)[pd.Index(names).duplicated()].tolist():
            raise InputError(f"{what} has {repeated[0]!r} more than once")
    try:
        values = np.asarray(given, dtype=complex if np.iscomplexobj(given) else float)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"{what} must be a factor, or numbers in a mapping, a table or a vector: {error}"
        ) from error
    if values.shape not in ((len(names),), (len(names), 1), (len(names), len(fields))):
        raise InputError(
            f"{what} needs {len(names)} entries, in the network's order, "
            f"but has the shape {values.shape}"
        )
    if buses is not None:
        _check_buses(dict(zip(names, map(str, buses), strict=True)), parts, what)
    values = values[:, 0] if values.shape[1:] == (1,) else values
    return dict(zip(names, values.tolist(), strict=True))


def _check_buses(stated: Mapping[str, str], parts: Sequence[Any], what: str) -> None:
    """Rows without names that are in another order would go to the wrong parts."""
    for part in parts:
        if (bus := stated.get(part.name, part.bus)) != part.bus:
            raise InputError(
                f"{what}: the row for {part.name!r} has bus {bus!r}, but it is at {part.bus!r}; "
                "rows go by their names, or else in the network's order"
            )


def _known_columns(table: pd.DataFrame, what: str, fields: tuple[str, ...]) -> pd.DataFrame:
    table = table.rename(columns=lambda column: str(column).strip().lower())
    if key := next((column for column in _NAME_COLUMNS if column in table), None):
        table = table.set_index(table.pop(key).astype(str))
    if "kw" not in table or not table.columns.is_unique or set(table) - {*fields, "bus"}:
        raise InputError(
            f"a table of {what} has names as its index or in a column 'name', and the columns "
            f"{' and, if wanted, '.join(map(repr, fields))}; this one has {list(table)}"
        )
    return table[[field for field in (*fields, "bus") if field in table]]


def with_loads(net: Network, original: Network, loads: NewLoads) -> Network:
    """A kW without its kvar keeps the power factor of the `original` load."""
    before = {load.name: load for load in original.loads}

    def change(load: Any, power: Any) -> Any:
        old = before[load.name]
        if isinstance(power, Real):
            power = power, (old.kvar * float(power) / old.kw if old.kw else old.kvar)
        elif isinstance(power, Complex):
            power = power.real, power.imag
        if not isinstance(power, tuple | list | np.ndarray) or len(power) != 2:
            raise InputError(f"load {load.name!r}: expected kW or (kW, kvar), not {power!r}")
        return replace(load, kw=power[0], kvar=power[1])

    return net.replace(loads=_changed(net.loads, loads_by_name(original, loads), "load", change))


def with_solar(net: Network, original: Network, solar: NewSolar) -> Network:
    """Each plant starts from the `original`, so that a night does not lose its range."""
    before = {device.name: device for device in original.devices}

    def change(device: Any, kw: Any) -> Any:
        if not is_solar(plant := before[device.name]):
            raise InputError(f"{device.name!r} is not a solar plant")
        if not (isinstance(kw, Real) and np.isfinite(float(kw))):
            raise InputError(f"plant {device.name!r}: expected the available kW, not {kw!r}")
        return offered(plant, float(kw))

    changes = solar_by_name(original, solar)
    return net.replace(devices=_changed(net.devices, changes, "solar plant", change))


def with_ratings(net: Network, field: str, ratings: Mapping[str, float | None]) -> Network:
    def change(branch: Any, rating: float | None) -> Any:
        if not hasattr(branch, field):
            raise InputError(f"{branch.name!r} is a transformer, which is rated by max_kva")
        return replace(branch, **{field: rating})

    return net.replace(branches=_changed(net.branches, ratings, "branch", change))


def on_same_circuit(circuit: Circuit, net: Network) -> Circuit:
    """The circuit of `net`, which has the same impedances, without working them out again."""
    branches = {branch.name: in_effect(branch) for branch in net.branches}
    count = circuit.branch_count
    elements = [
        *(branches[part.name] for part in circuit.elements[:count]),
        *circuit.elements[count:],
    ]
    same = replace(circuit, net=net, elements=elements)
    stale = {*vars(same), "_columns"}  # the elements' columns hold their ratings, which may be new
    vars(same).update({key: value for key, value in vars(circuit).items() if key not in stale})
    return same
