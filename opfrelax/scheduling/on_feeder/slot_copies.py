"""The feeder in each interval, with its sites and its prices, ready to be put side by side."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from opfrelax.network.components import Source
from opfrelax.network.costs import Cost, PiecewiseCost, PolynomialCost
from opfrelax.network.devices import Generator
from opfrelax.network.model import Network, unchecked
from opfrelax.network.solar import Plant, available_kw, is_solar
from opfrelax.scheduling.on_feeder.conditions import Conditions
from opfrelax.scheduling.on_feeder.demand import Demand


def slot_copies(conditions: Conditions, demand: Demand) -> Iterator[Network]:
    """The site limit becomes the source's, and costs count for as long as each copy lasts."""
    horizon, grid, is_costed = conditions.horizon, demand.grid, demand.aim == "cost"
    price = horizon.column("price").tolist() if is_costed and "price" in horizon.table else None
    max_kw, (least, most) = horizon.max_kw.tolist(), demand.site_range
    for k, (t, length) in enumerate(zip(grid.slot.tolist(), grid.length.tolist(), strict=True)):
        net = conditions.nets[t]
        sources = [_limited(source, max_kw[t]) for source in net.sources]
        if price:
            sources = [replace(s, cost=PolynomialCost((0.0, price[t]))) for s in sources]
        sites = [
            _site(demand, site, float(least[k, site]), float(most[k, site]))
            for site in np.flatnonzero((least[k] != 0) | (most[k] != 0)).tolist()
        ]
        weight = length if is_costed else 0.0
        sources, devices = ([_weighted(p, weight) for p in own] for own in (sources, net.devices))
        if demand.aim == "curtailment" and grid.is_cut:  # the OPF's own counts all copies alike
            devices = [_paying_for_curtailment(d, length) if is_solar(d) else d for d in devices]
        yield unchecked(net, sources=sources, devices=[*devices, *sites], controls=())


def _site(demand: Demand, site: int, least_kw: float, most_kw: float) -> Generator:
    kw: dict[str, Any] = {"kw": -least_kw, "kw_min": -most_kw, "kw_max": -least_kw}
    return Generator(**demand.sites.wiring(site), **kw, kvar_min=0.0, kvar_max=0.0)


def _paying_for_curtailment(plant: Plant, price: float) -> Plant:
    return replace(plant, cost=PolynomialCost((price * available_kw(plant), -price)))


def _limited(source: Source, max_kw: float) -> Source:
    own = math.inf if source.kw_max is None else source.kw_max
    return replace(source, kw_max=max_kw) if max_kw < own else source


def _weighted(part: Any, weight: float) -> Any:
    """Return a source or device with its costs times `weight`, or with none if that is zero."""
    costs = {f: _scaled(c, weight) for f in ("cost", "kvar_cost") if (c := getattr(part, f, None))}
    return replace(part, **costs) if costs and weight != 1 else part


def _scaled(cost: Cost, factor: float) -> Cost | None:
    if not factor:
        return None
    if isinstance(cost, PiecewiseCost):
        return PiecewiseCost([(power, factor * amount) for power, amount in cost.points])
    return PolynomialCost([factor * c for c in cost.coefficients])
