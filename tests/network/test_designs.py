"""Validation looks at one component of each design. It must miss no fault in the others."""

import dataclasses
import random
from types import SimpleNamespace

import pytest

import opfrelax as opf
from opfrelax.network import validation

VALUES = [
    *(None, True, 0, 1, 4, 0.0, 1.0, -1.0, 2.5, 1e40, float("nan"), 1j, "", "nowhere", "delta"),
    *((), (0,), (1,), (True,), (1.0,), (1, 1), (1, 2), (3, 2, 1), (1, 2, 3, 4), (0.5, 1e40)),
    *(((1j,),), ((1j, 0j), (0j, 1j)), ((1j, 0j),)),
]


def changed(part, rng, buses):
    field = rng.choice(dataclasses.fields(part)).name
    if field == "windings":
        value = [part.windings[0], changed(part.windings[1], rng, buses), *part.windings[2:]]
    else:
        value = rng.choice(buses if field.endswith("bus") else VALUES)
    return dataclasses.replace(part, **{field: value})


@pytest.mark.parametrize("case", ["ieee13", "sce47"])
def test_the_quick_check_agrees_with_the_one_that_visits_every_part(case):
    net, rng, verdicts = opf.read(case), random.Random(0), set()
    buses = [bus.name for bus in net.buses] + ["nowhere"]
    for _ in range(250):
        draft, group = SimpleNamespace(**vars(net)), rng.choice(["buses", "branches", "loads"])
        parts = getattr(net, group)
        # Before the part that it is a copy of, which would stand for both.
        setattr(draft, group, (odd := changed(rng.choice(parts), rng, buses), *parts))
        verdicts.add(sound := validation._all_sound(draft))
        assert sound == (not validation._part_faults(draft)), odd
    assert verdicts == {True, False}


def test_a_source_behind_an_impedance_does_not_stand_for_an_ideal_one():
    """Only the first may have two phases on one node."""
    shorted = opf.Source("weak", "b", phases=(1, 1), z_ohm=1j)
    ideal = opf.Source("stiff", "a", phases=(1, 1))
    buses = [opf.Bus(name, 11, phases=(1, 2)) for name in "ab"]
    with pytest.raises(opf.ValidationError, match=r"'stiff'.*distinct nodes"):
        opf.Network(buses=buses, sources=[ideal, shorted])
