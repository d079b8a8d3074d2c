"""When each charger runs on a feeder, where it must be off or draw its least rate."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from opfrelax._arrays import Array
from opfrelax.network.copies import number_and_name
from opfrelax.scheduling.battery import Storage
from opfrelax.scheduling.charging import Charging
from opfrelax.scheduling.followable import Follower
from opfrelax.scheduling.on_feeder.joint_opf import Joint, plan_of
from opfrelax.scheduling.optimum import Solver
from opfrelax.scheduling.patterns import patterns
from opfrelax.scheduling.site import SiteProblem
from opfrelax.search.incumbent import Point
from opfrelax.solving.limit_tables import limit_table

_NEARLY_BINDING = 1e-4  # of a limit's size


def runs_near(relaxed: Point, charging: Charging, slot_seconds: float) -> Iterator[Charging]:
    """Yield choices that keep near to the load of a schedule without least rates.

    The second treats the feeder as one site, which may draw no more than that where a limit binds.
    """
    joint, energy = relaxed.opf, plan_of(relaxed.flow).energy
    assert isinstance(joint, Joint)
    place = np.asarray(joint.demand.sites.requests.argmax(axis=0))
    rounded = patterns(charging, energy, slot_seconds, place)
    yield next(rounded)
    if plan := Follower(Solver(), slot_seconds).solve(_as_site(relaxed, charging, energy)).plan:
        own = plan.problem.charging
        yield replace(own, on=plan.energy > 0) if own.on is None else own
    yield from rounded


def _as_site(relaxed: Point, charging: Charging, energy: Array) -> SiteProblem:
    grid = charging.grid
    names = limit_table(relaxed.opf, relaxed.flow, None, -_NEARLY_BINDING)["name"]
    binding = np.array([number_and_name(name)[0] for name in names], dtype=int)
    drawn, most = energy.sum(axis=1), np.full(grid.slots, np.inf)
    np.minimum.at(most, grid.slot[binding], (drawn / grid.length)[binding])
    aim = grid.by_slot(drawn)
    # The site's total is measured from below the aim, so that a relative gap has a meaning.
    base = aim.mean() - aim
    return SiteProblem(
        charging, base, Storage.of([], grid.slots, 1.0), None, base + most, instant=grid.is_cut
    )
