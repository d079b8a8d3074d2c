"""The feeder in every slot, side by side as one network.

A forest is as radial as a tree, so the power flow, the local solver, the relaxation and the bound
all take the whole horizon at once. Each name gets its slot in front: bus 650 in slot 3 is "3/650".
Where slots are cut, each interval has a copy.
"""

import math
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax._arrays import Array
from opfrelax.network.components import Source
from opfrelax.network.copies import number_and_name, numbered
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network
from opfrelax.network.validation import GROUPS
from opfrelax.scheduling.charging import Grid
from opfrelax.scheduling.on_feeder.conditions import Conditions
from opfrelax.scheduling.on_feeder.sites import Site

SITE = "site"  # stands before the slot in a site's name, so that no user's name can clash with it


def slot_and_name(name: str) -> tuple[int, str]:
    return number_and_name(name.removeprefix(SITE))


def copy_of(parts: Iterable[Any]) -> Array:
    return np.array([slot_and_name(part.name)[0] for part in parts], dtype=int)


def _scaled(cost: Cost | None, factor: float) -> Cost | None:
    if isinstance(cost, PiecewiseCost):
        return PiecewiseCost([(power, factor * amount) for power, amount in cost.points])
    return cost and PolynomialCost([factor * c for c in cost.coefficients])


def _lasting(part: Any, length: float) -> Any:
    """Costs are added up as if each copy lasted one slot."""
    costs = {f: _scaled(c, length) for f in ("cost", "kvar_cost") if (c := getattr(part, f, None))}
    return replace(part, **costs) if costs and length != 1 else part


def _limited(source: Source, max_kw: float) -> Source:
    own = math.inf if source.kw_max is None else source.kw_max
    return replace(source, kw_max=max_kw) if max_kw < own else source


class Copies:
    """The network's costs count only if it is `costed`. The site limit becomes the source's."""

    def __init__(self, net: Network, conditions: Conditions, costed: bool, grid: Grid) -> None:
        horizon = conditions.horizon
        self.net = net
        max_kw = horizon.max_kw.tolist()
        price = horizon.column("price").tolist() if costed and "price" in horizon.table else None
        free: dict[str, Any] = {} if costed else {"cost": None, "kvar_cost": None}
        self.slots: list[dict[str, list[Any]]] = []
        for k, (t, length) in enumerate(zip(grid.slot.tolist(), grid.length.tolist(), strict=True)):
            tariff = {"cost": PolynomialCost((0.0, price[t]))} if price else free
            scaled = zip(net.loads, conditions.load_kva[t].tolist(), strict=True)
            parts = {g: [numbered(p, k) for p in getattr(net, g)] for g in ("buses", "shunts")}
            branches = conditions.branches[t] if conditions.branches else net.branches
            parts["branches"] = [numbered(branch, k) for branch in branches]
            parts["sources"] = [
                _lasting(numbered(_limited(s, max_kw[t]), k, **tariff), length) for s in net.sources
            ]
            parts["loads"] = [numbered(d, k, kw=s.real, kvar=s.imag) for d, s in scaled]
            parts["devices"] = [
                _lasting(numbered(d, k, **free), length) for d in conditions.devices[t]
            ]
            self.slots.append(parts)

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
