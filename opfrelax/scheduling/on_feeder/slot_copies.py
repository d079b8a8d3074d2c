"""The feeder in every slot, side by side as one network.

A forest is as radial as a tree, so the power flow, the local solver, the relaxation and the bound
all take the whole horizon at once. Each name gets its slot in front: bus 650 in slot 3 is "3/650".
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax._words import counted
from opfrelax.errors import InputError
from opfrelax.network.costs import PolynomialCost
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.network.solar import Plant, available_kw, is_solar, offered, offered_kw
from opfrelax.network.validation import GROUPS
from opfrelax.scheduling.horizon import Horizon
from opfrelax.scheduling.on_feeder.sites import Site

_NAMES = ("name", "bus", "from_bus", "to_bus", "dc_from")
_RESERVED = ("time", "kw", "target_kw", "price", "solar")
SITE = "site"  # stands before the slot in a site's name, so that no user's name can clash with it


def slot_and_name(name: str) -> tuple[int, str]:
    slot, own = name.removeprefix(SITE).split("/", 1)
    return int(slot), own


def _copy(part: Any, slot: int, **changes: Any) -> Any:
    own = part.__dataclass_fields__
    changes = {field: value for field, value in changes.items() if field in own}
    names = {field: getattr(part, field) for field in _NAMES if field in own}
    changes |= {field: f"{slot}/{name}" for field, name in names.items() if name is not None}
    if "windings" in own:
        changes["windings"] = [_copy(winding, slot) for winding in part.windings]
    return replace(part, **changes)


class Copies:
    """Applies the profiles. The network's costs count only if it is `costed`."""

    def __init__(self, net: Network, horizon: Horizon, costed: bool) -> None:
        self.net, self.horizon, self.count = net, horizon, horizon.slots.count
        self.notes: list[str] = []
        factors, solar = self._load_factors(), self._plants()
        sun = sum(np.array([available_kw(p) for p in plants]) for plants in solar.values())
        self.net_load_kw: Array = horizon.kw - sun
        price = horizon.column("price").tolist() if costed and "price" in horizon.table else None
        if price and min(price) < 0:
            self.notes.append("Where the price is negative, it pays the devices to raise the loss.")
        free: dict[str, Any] = {} if costed else {"cost": None, "kvar_cost": None}
        self.slots: list[dict[str, list[Any]]] = []
        for t in range(self.count):
            tariff = {"cost": PolynomialCost((0.0, price[t]))} if price else free
            scaled = zip(net.loads, factors[t].tolist(), strict=True)
            parts = {
                g: [_copy(p, t) for p in getattr(net, g)] for g in ("buses", "branches", "shunts")
            }
            parts["sources"] = [_copy(source, t, **tariff) for source in net.sources]
            parts["loads"] = [_copy(d, t, kw=d.kw * f, kvar=d.kvar * f) for d, f in scaled]
            parts["devices"] = [
                _copy(solar[d.name][t] if d.name in solar else d, t, **free) for d in net.devices
            ]
            self.slots.append(parts)

    def _own_column(self, part: Any) -> bool:
        return part.name in self.horizon.table.headers and part.name not in _RESERVED

    def _load_factors(self) -> Array:
        """Slots × loads. Those without a column of their own share what is left of `kw`."""
        loads, table = self.net.loads, self.horizon.table
        nominal = np.array([load.kw for load in loads], dtype=float)
        factors, shared = np.ones((self.count, len(loads))), nominal >= 0
        rest = self.horizon.kw
        for k, load in enumerate(loads):
            if self._own_column(load):
                if not load.kw:
                    raise InputError(
                        f"{table.where}: load {load.name!r} has no kW for its column to scale"
                    )
                factors[:, k], shared[k] = self.horizon.column(load.name) / load.kw, False
                rest = rest - self.horizon.column(load.name)
        if total := nominal[shared].sum():
            factors[:, shared] = (rest / total)[:, None]
        else:
            wrong = abs(rest) > 1e-6 * abs(self.horizon.kw) + 1e-9
            table.refuse(
                wrong[np.argsort(self.horizon.order)],
                "kw",
                "is not the sum of the loads' own columns, "
                "and the network has no other load to take the rest",
            )
        return factors

    def _plants(self) -> dict[str, list[Plant]]:
        """Each solar plant as it stands in each slot."""
        plants, dark = {}, 0
        for part in filter(is_solar, self.net.devices):
            if self._own_column(part):
                kw = self.horizon.column(part.name, low=0)
            elif "solar" in self.horizon.table:
                kw = offered_kw(part) * self.horizon.column("solar", 0, 1)
            else:
                kw = np.zeros(self.count)
                dark += offered_kw(part) != 0
            plants[part.name] = [offered(part, value) for value in kw.tolist()]
        if dark:
            subject = counted(dark, "solar plant gives", "solar plants give")
            self.notes.append(f"The base load has no column 'solar', so {subject} no real power.")
        return plants

    def with_sites(
        self, sites: Sequence[Site], least: Array, most: Array
    ) -> list[dict[str, list[Any]]]:
        """Each slot's components, with a device for each site that draws `least` to `most` kW."""
        slots = [parts | {"devices": list(parts["devices"])} for parts in self.slots]
        for t, k in np.argwhere((least != 0) | (most != 0)).tolist():
            site = sites[k]
            slots[t]["devices"].append(
                Generator(
                    f"{SITE}{t}/{k}",
                    f"{t}/{site.bus.name}",
                    phases=site.phases,
                    connection="wye" if len(site.phases) == 1 else "delta",
                    neutral=site.bus.neutrals[0] if site.bus.neutrals else 0,
                    kw=-float(least[t, k]),
                    kw_min=-float(most[t, k]),
                    kw_max=-float(least[t, k]),
                    kvar_min=0.0,
                    kvar_max=0.0,
                )
            )
        return slots

    def joined(self, slots: Sequence[dict[str, list[Any]]]) -> Network:
        return self.net.replace(
            **{g: [part for parts in slots for part in parts[g]] for g in GROUPS}
        )
