"""No range, region or linear model leaves out a power flow that it should hold."""

import math
from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from sunny import curtailment_search, feasible_flows, sunny

import opfrelax as opf
from opfrelax.ranges import contraction, frontier, limit_rows
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.linear_model import LinearModel, reproduces
from opfrelax.ranges.polytope import Polytope
from opfrelax.relaxations.settings import Settings
from opfrelax.solving import contracting, on_tree

CASES = [(0, 0.0, True), (1, 0.3, True), (2, 0.3, True), (3, 0.3, False)]


def sampled(search, count=40):
    ports = len(search.opf.ports.ranges.p_min)
    shares = np.random.default_rng(0).beta(0.5, 0.7, (count, 2 * ports))
    idle = np.repeat([0, 0.5], ports)
    shares = idle + (shares - idle) * np.linspace(0.1, 1, count)[:, None] ** 2
    flows = sorted(feasible_flows(search, shares), key=search.opf.value)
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
    search = curtailment_search(net, vmin=0.7, vmax=1.3)
    program, flow = search.tree_program, search.flow_at(search.opf.ports.as_found)
    assert reproduces(program, flow)
    assert holds(frontier.Frontier(program, search.from_limits_alone).root, program, flow)


@pytest.mark.parametrize(("seed", "kvar", "multiphase"), CASES)
def test_the_linear_model_is_within_its_error_of_every_flow_in_its_ranges(seed, kvar, multiphase):
    search = curtailment_search(sunny(seed, 3, kvar, multiphase))
    program, flows = search.tree_program, sampled(search)
    points = [FlowRanges.at(program.equations, flow) for flow in flows]
    values = np.array([point.low for point in points])
    largest = np.max([point.largest for point in points], axis=0)
    model = LinearModel(program, FlowRanges(values.min(axis=0), values.max(axis=0), largest))
    rows = search.opf.program.rows
    actual = np.array([(rows @ search.opf.atoms(flow)).real for flow in flows])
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
    monkeypatch.setattr(contracting, "_WEAK", -1)
    monkeypatch.setattr(frontier, "_STALLED", 0.5)
    search = curtailment_search(sunny(seed, 3, kvar, multiphase))
    program, flows = search.tree_program, sampled(search)[:8]
    search.confirm(flows[-1])
    own = contracting._Contraction(search, Settings())._frontier
    first = own.root.ranges
    for _ in range(6):
        own.advance(search.best.value + 1e-9)
        regions = [region for *_, region in own._open]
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
    search = curtailment_search(sunny(0, 3))
    best = on_tree.descend(search)
    contraction = contracting._Contraction(search, Settings())
    wide, at = contraction._frontier.root, FlowRanges.at(search.tree_program.equations, best.flow)
    narrow = replace(wide, ranges=wide.ranges.within(at.low - 1e-3, at.high + 1e-3))
    assert contraction._swept(wide).bound < contraction._swept(narrow).bound <= best.value


def test_lower_cut_offs_raise_the_bound_but_never_past_the_optimum(monkeypatch):
    """As on a large feeder, where there is no time to go on after the first halving."""
    monkeypatch.setattr(contracting, "_FEW_ROUNDS", math.inf)
    monkeypatch.setattr(contracting, "_HOPELESS", math.inf)
    monkeypatch.setattr(contracting, "_MOST_BLOCKS", 0)
    monkeypatch.setattr(contracting, "_RUNG", 0.7)
    monkeypatch.setattr(contracting._Contraction, "_vertex", lambda _: None)
    monkeypatch.setattr(frontier, "_STALLED", 0.0)
    search, before = curtailment_search(sunny(0)), []
    search.tolerance, aim_lower = 1e-2, contracting._Contraction._aim_lower
    monkeypatch.setattr(
        contracting._Contraction,
        "_aim_lower",
        lambda c: (before.append(search.bound), aim_lower(c)),
    )
    best = on_tree.descend(search)
    contracting.contract(search, Settings())
    assert before[0] < 0.9 * best.value and search.optimal and search.bound <= best.value
