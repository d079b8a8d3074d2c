"""The bound for loads whose laws have steps, against sampled power flows."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase
from searches import local_optimum, root_of, used
from sunny import feasible_flows

import opfrelax as opf
from opfrelax.ranges import magnitudes
from opfrelax.search import tree
from opfrelax.tools import contraction, departures, hulls, prices

# Its power drops by a tenth just above the voltages of the least loss.
DROPS = opf.LoadModel(pieces=[opf.LoadPiece(1.025, None, [(0.86, 2)], [(0.8, 2)])])


def started(seed):
    net = random_multiphase(seed, 6, (DROPS, opf.LoadModel.exponential(1)), delta=bool(seed))
    devices = [replace(net.devices[0], kvar=1500), net.devices[1]]
    node = root_of(net.replace(devices=devices), "auto", "loss", 0.8, 1.2)
    local_optimum(node)
    return node


@pytest.mark.parametrize("seed", range(3))
def test_every_flow_under_the_cut_off_stays_in_a_part_whose_bound_it_obeys(seed, monkeypatch):
    if seed == 2:  # as on a feeder of many thousands of ports
        monkeypatch.setattr(magnitudes, "MOST_ENTRIES", 500)
    root, random = started(seed), np.random.default_rng(seed)
    shares = random.beta(0.7, 1.5, (40, 2 * len(root.opf.ports.ranges.p_min)))
    flows = sorted([root.best.flow, *feasible_flows(root, shares)], key=root.opf.value)[:15]
    beyond = [(abs(f.across) ** 2)[f.ports.loads] > f.ports.laws.edges[:, 1] for f in flows]
    assert len(np.unique(beyond, axis=0)) > 2
    root.search.incumbent.best = replace(root.best, value=root.opf.value(flows[-1]) * 1.001)
    root.search.incumbent.inoperable = None  # which would lower the cut-off
    used(root, contraction.first_ranges, hulls.sweep, departures.first_ranges)
    nodes, first = [root], root.ranges[departures.PortRanges].sectors
    for _ in range(4):
        used(node := nodes.pop(0), departures.narrow)
        nodes += [] if node.is_closed else departures.halve.split(node)
        parts = [each.ranges[departures.PortRanges] for each in nodes]
        for flow in flows:
            value = root.opf.value(flow)
            assert any(p.sectors.holds(flow.across) and p.bound <= value for p in parts)
    assert all(part.sectors.width < 0.9 * first.width for part in parts)


def test_it_closes_a_gap_that_the_steps_leave_to_the_prices():
    search = (node := started(5)).search
    search.tolerance, node.found.optimum = 0.04, search.best
    used(node, prices.from_prices)
    assert search.gap > 0.07

    def branching(node):
        yield from tree.until_stalled(node, departures.narrow)
        yield departures.halve.then(branching)

    def portfolio(node):
        yield from (contraction.first_ranges, hulls.sweep, departures.first_ranges)
        yield from branching(node)

    tree.run(search, portfolio)
    assert search.status == "optimal" and search.bound.tool == departures.NAME
