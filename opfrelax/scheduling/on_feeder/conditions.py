"""The network in each slot, from the base load or from profiles."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import counted, listed
from opfrelax.errors import InputError
from opfrelax.network.model import Network, unchecked
from opfrelax.network.solar import available_kw, is_solar, offered, offered_kw
from opfrelax.scheduling.horizon import Horizon
from opfrelax.scheduling.on_feeder.own_storage import is_storage
from opfrelax.scheduling.profile import Profile
from opfrelax.studies.notes import refuse_idle
from opfrelax.studies.scaling import Scaling

_RESERVED = ("time", "kw", "kwh", "target_kw", "max_kw", "price", "solar")


class Conditions(NamedTuple):
    """`horizon` has the network's load as its base load, if its table gave none."""

    horizon: Horizon
    nets: Sequence[Network]  # by slot
    notes: Sequence[str]

    @property
    def net_load_kw(self) -> Array:
        sun = [sum(available_kw(d) for d in net.devices if is_solar(d)) for net in self.nets]
        kw: Array = self.horizon.kw - sun
        return kw


def from_profile(net: Network, horizon: Horizon, profile: Profile) -> Conditions:
    if horizon.has_load:
        raise InputError(f"{horizon.table.where}: the profiles give the load, so leave out its kw")
    scenarios = profile.scenarios
    reached = Scaling(net, scenarios.columns).reached
    refuse_idle({column for column, parts in reached.items() if not parts}, scenarios)
    stores = {k for k, device in enumerate(net.devices, len(net.loads)) if is_storage(device)}
    used = [k for k, parts in enumerate(reached.values()) if stores.isdisjoint(parts)]
    scaling = Scaling(net, [scenarios.columns[k] for k in used])
    factors, notes = profile.over(horizon.slots)[:, used], list(scenarios.notes)
    if unused := [repr(column) for column in reached if column not in scaling.reached]:
        notes.append(f"Storage is scheduled, and does not follow the profiles' {listed(unused)}.")
    if not profile.dated:
        notes.append(
            "The profiles have no dates, so they run from the start of the year, and repeat."
        )
    horizon = replace(horizon, network_kw=scaling.load_kva(factors).real.sum(axis=0))
    return Conditions(horizon, [scaling.network(row) for row in factors], notes)


def from_base_load(net: Network, horizon: Horizon) -> Conditions:
    factors, counted_in = _load_factors(net, horizon)
    if not horizon.has_load:
        kw = factors * [load.kw for load in net.loads]
        horizon = replace(horizon, network_kw=kw[:, counted_in].sum(axis=1))
    plants = {d.name: _sun(d, horizon) for d in net.devices if is_solar(d)}
    nets = []
    for t, own in enumerate(factors.tolist()):
        scaled = zip(net.loads, own, strict=True)
        loads = (replace(load, kw=f * load.kw, kvar=f * load.kvar) for load, f in scaled)
        lit = (offered(d, float(plants[d.name][t])) if is_solar(d) else d for d in net.devices)
        nets.append(unchecked(net, loads=loads, devices=lit))
    dark = sum(
        offered_kw(d) != 0 and not _has_column(d, horizon) for d in net.devices if is_solar(d)
    )
    subject = counted(dark, "solar plant gives", "solar plants give")
    note = f"The base load has no column 'solar', so {subject} no real power."
    notes = [note] * bool(dark and "solar" not in horizon.table)
    return Conditions(horizon, nets, notes)


def _has_column(part: Any, horizon: Horizon) -> bool:
    return part.name in horizon.table.headers and part.name not in _RESERVED


def _load_factors(net: Network, horizon: Horizon) -> tuple[Array, Array]:
    """Slots × loads; and which loads make up `kw`. Those without a column share what is left."""
    table, nominal = horizon.table, np.array([load.kw for load in net.loads], dtype=float)
    own = np.array([_has_column(load, horizon) for load in net.loads], dtype=bool)
    factors, shared = np.ones((horizon.slots.count, len(nominal))), (nominal >= 0) & ~own
    for k in np.flatnonzero(own).tolist():
        if not nominal[k]:
            name = net.loads[k].name
            raise InputError(f"{table.where}: load {name!r} has no kW for its column to scale")
        factors[:, k] = horizon.column(net.loads[k].name) / nominal[k]
    rest = horizon.kw - factors[:, own] @ nominal[own]
    if horizon.has_load and (total := nominal[shared].sum()):
        factors[:, shared] = (rest / total)[:, None]
    elif horizon.has_load:
        table.refuse(
            (abs(rest) > 1e-6 * abs(horizon.kw) + 1e-9)[np.argsort(horizon.order)],
            "kw" if "kw" in table else "kwh",
            "is not the sum of the loads' own columns, "
            "and the network has no other load to take the rest",
        )
    return factors, own | shared


def _sun(plant: Any, horizon: Horizon) -> Array:
    if _has_column(plant, horizon):
        return horizon.column(plant.name, low=0)
    if "solar" in horizon.table:
        return offered_kw(plant) * horizon.column("solar", 0, 1)
    return np.zeros(horizon.slots.count)
