"""No range, region or linear model leaves out a power flow that it should hold."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from searches import used
from sunny import curtailment_root, feasible_flows, sunny

import opfrelax as opf
from opfrelax.ranges import contraction, limit_rows
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.linear_model import LinearModel, reproduces
from opfrelax.ranges.polytope import Polytope
from opfrelax.ranges.region import Region
from opfrelax.search import tree
from opfrelax.tools import contraction as tools
from opfrelax.tools import on_tree

CASES = [(0, 0.0, True), (1, 0.3, True), (2, 0.3, True), (3, 0.3, False)]


def sampled(node, count=40):
    ports = len(node.opf.ports.ranges.p_min)
    shares = np.random.default_rng(0).beta(0.5, 0.7, (count, 2 * ports))
    idle = np.repeat([0, 0.5], ports)
    shares = idle + (shares - idle) * np.linspace(0.1, 1, count)[:, None] ** 2
    flows = sorted(feasible_flows(node, shares), key=node.opf.value)
    assert len(flows) > 8
    return flows


def holds(region, program, flow):
    x = program.x_at(flow)
    inside = all(low <= slope @ x <= high for slope, low, high in region.slabs)
    inside &= region.bound <= program.opf.value(flow)
    return inside and region.ranges.holds(FlowRanges.at(program.equations, flow))


@pytest.mark.parametrize("name", ["ieee13", "ieee37", "sce47"])
def test_the_equations_hold_at_a_power_flow_and_the_first_ranges_hold_it(name):
    net = opf.read(name)
    wiring = {"phases": net.loads[0].phases, "connection": net.loads[0].connection}
    net = net.add(opf.Inverter("roof", net.loads[0].bus, 50, 40, **wiring))
    node = curtailment_root(net, vmin=0.7, vmax=1.3)
    program, flow = node.problem.tree_program, node.problem.flow_at(node.opf.ports.as_found)
    assert reproduces(program, flow)
    used(node, tools.first_ranges)
    assert holds(node.ranges[Region], program, flow)


@pytest.mark.parametrize(("seed", "kvar", "multiphase"), CASES)
def test_the_linear_model_is_within_its_error_of_every_flow_in_its_ranges(seed, kvar, multiphase):
    node = curtailment_root(sunny(seed, 3, kvar, multiphase))
    program, flows = node.problem.tree_program, sampled(node)
    points = [FlowRanges.at(program.equations, flow) for flow in flows]
    values = np.array([point.low for point in points])
    largest = np.max([point.largest for point in points], axis=0)
    model = LinearModel(program, FlowRanges(values.min(axis=0), values.max(axis=0), largest))
    rows = node.opf.program.rows
    actual = np.array([(rows @ node.opf.atoms(flow)).real for flow in flows])
    x, limits = (
        np.array(list(map(program.x_at, flows))),
        model.rows.picked(np.arange(rows.shape[0])),
    )
    for slope, offset, error in (model.affine(limits), model.roughly_affine(limits)):
        used = abs(x @ slope.T + offset - actual) / (error + 1e-10)
        assert 0.05 < used.max() <= 1


@pytest.mark.parametrize(("seed", "kvar", "multiphase"), CASES)
def test_every_point_within_the_cut_off_stays_in_some_region(seed, kvar, multiphase, monkeypatch):
    """With every shortcut for large feeders forced on, and cuts from the relaxation."""
    monkeypatch.setattr(contraction, "_EXACT", 4)
    monkeypatch.setattr(limit_rows, "_LARGE", 0)
    monkeypatch.setattr(limit_rows, "_CONDENSED", 2)
    monkeypatch.setattr(tools, "MIN_GAP_FOR_CONIC", -1)
    root = curtailment_root(sunny(seed, 3, kvar, multiphase))
    program, flows = root.problem.tree_program, sampled(root)[:8]
    root.cut_off(root.opf.value(flows[-1]) + 1e-9)
    used(root, tools.first_ranges)
    nodes, first = [root], root.ranges[Region].ranges
    for _ in range(3):
        used(node := nodes.pop(0), tools.contract, tools.relax_within, tools.contract)
        nodes += tools.halve.split(node)
        regions = [each.ranges[Region] for each in nodes]
        assert all(any(holds(region, program, flow) for region in regions) for flow in flows)
    assert any(region.depth and region.cuts for region in regions)
    assert any((region.ranges.half < 0.5 * first.half).any() for region in regions)


def test_a_polytopes_bound_is_the_optimum_and_holds_for_any_multipliers():
    random = np.random.default_rng(0)
    matrix, cost, box = (
        random.normal(size=(30, 6)),
        random.normal(size=6),
        np.outer([-2, 3], [1] * 6),
    )
    polytope = Polytope(box * 1.0, np.ones(6))
    polytope.add(matrix, np.full(30, -math.inf), np.ones(30))
    least, found = linprog(cost, matrix, np.ones(30), bounds=box.T).fun, polytope.minimise(cost)
    assert least - 1e-9 < polytope.bound(cost, found.multipliers) <= least
    assert (
        polytope.bound(cost, found.multipliers + 0.01 * random.normal(size=(50, 30))) < least
    ).all()
    small = polytope.condensed(found.multipliers, 3)
    assert small.bound(cost, small.minimise(cost).multipliers) == pytest.approx(least)
    assert not polytope.is_empty()
    polytope.add(cost[None], np.array([-math.inf]), np.array([least - 1e-6]))
    assert polytope.is_empty()


def test_the_sweep_within_narrower_ranges_proves_more_and_stays_below_the_optimum():
    node = curtailment_root(sunny(0, 3))
    best = used(node, on_tree.descend)
    used(node, tools.first_ranges)
    wide, at = node.ranges[Region], FlowRanges.at(node.problem.tree_program.equations, best.flow)
    bounds = []
    for ranges in (wide.ranges, wide.ranges.within(at.low - 1e-3, at.high + 1e-3)):
        stalled = replace(wide, ranges=ranges, blame=ranges.half, linear_bound=best.value)
        bounds.append(tools.relax_within.tighten(node.child(None, stalled)).value)
    assert bounds[0] < bounds[1] <= best.value


def test_lower_cut_offs_raise_the_bound_but_never_past_the_optimum():
    search, before = curtailment_root(sunny(0)).search, []
    search.tolerance = 0.06

    def rounds(node):
        yield from tree.until_stalled(node, tools.contract)
        yield tools.halve.then(rounds)

    def portfolio(node):
        yield from (on_tree.descend, tools.first_ranges, tools.contract)
        before.append(node.bound.value)
        yield from tree.until_stalled(node, tools.lower_cutoff.then(rounds))

    tree.run(search, portfolio)
    assert before[0] < 0.9 * search.best.value and search.status == "optimal"
    assert search.bound.value <= search.best.value
