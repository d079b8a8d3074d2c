"""Least cost under a limit for a very large fleet, from the central program on a sample of it."""

from dataclasses import replace

import numpy as np

from opfrelax.errors import ConvergenceError
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.site import SitePlan, SiteProblem

SAMPLE = 1000  # requests
_GAP = 1e-6  # of the flattening
_ROUNDING = 1e-12


def sampled(site: SiteProblem) -> SitePlan | None:
    """A load to aim for, which may be a little over the limit, and a true bound.

    The sample gives what the limit adds to each slot's price. Any such prices give a bound, and at
    them each request can choose on its own, by Algorithm 1.
    """
    price, fleet = site.price, site.charging.fleet
    is_plain = not (len(site.storage) or site.peak_price or site.charging.grid.is_cut)
    if price is None or not is_plain or len(fleet) < 2 * SAMPLE or np.isinf(site.limit).all():
        return None
    from opfrelax.scheduling.central import Central  # CVXPY is slow to load

    few = fleet[np.argsort(fleet.energy)[:: len(fleet) // SAMPLE]]
    if not few.energy.any():
        return None
    scale = fleet.energy.sum() / few.energy.sum()
    few = replace(
        few, energy=scale * few.energy, max_kw=scale * few.max_kw, min_kw=scale * few.min_kw
    )
    central = Central(site.with_charging(Charging.of(few, len(price)), instant=False))
    try:
        aim = central.solve().total
    except ConvergenceError:
        return None
    # Energy that the limit keeps out of a slot is bought in another, so at one of the given prices.
    levels, raised = np.unique(price), price + central.limit_prices
    raised = levels[np.searchsorted((levels[1:] + levels[:-1]) / 2, raised)]
    free = replace(
        site, base=site.base - aim + site.size, price=raised, limit=price + np.inf, instant=False
    )
    plan = Solver("distributed", _GAP).optimum(free)
    assert plan is not None
    plan = replace(plan, problem=replace(site, instant=False))
    terms = np.append(
        raised * plan.total, (price - raised) * np.where(raised > price, site.limit, 0)
    )
    return replace(plan, bound=float(terms.sum() - _ROUNDING * abs(terms).sum()) / len(price))
