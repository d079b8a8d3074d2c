"""The forms that a vertex gives hold at every power flow, and prove what a box cannot."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import linprog
from searches import used
from sunny import curtailment_root, street, sunny

import opfrelax as opf
from opfrelax.ranges import vertex
from opfrelax.ranges.flow_ranges import FlowRanges
from opfrelax.ranges.from_vertex import Simplex, VertexRounds
from opfrelax.tools import contraction, on_tree


class Measured(vertex.Vertex):
    """Gives [1, s] at a power flow, from the OPF's own rows."""

    def _find_edges(self, limits):
        self.limits, self.basis = limits, limits.polytope.basis()
        return super()._find_edges(limits)

    def slacks(self, flow):
        program, limits, basis = self.model.program, self.limits, self.basis
        slack = basis.matrix @ program.x_at(flow) - basis.side
        rows = program.opf.program
        value = (rows.rows @ program.opf.atoms(flow)).real
        for k, weights in enumerate(basis.rows[:, limits._place[limits.rows]]):
            for row, sign in zip(limits.rows[weights != 0], weights[weights != 0], strict=True):
                slack[k] = value[row] - rows.low[row] if sign > 0 else rows.high[row] - value[row]
        return np.append(1, slack[basis.width > 0])


def flows_near(node, start, count, seed=0):
    """Feasible flows at many distances from `start`, with some set-points left as they are."""
    random, r, found = np.random.default_rng(seed), node.opf.ports.ranges, start.setpoints
    for size in np.geomspace(1e-3, 0.6, count):
        shape = 2, len(r.p_min)
        p, q = size * random.normal(-0.5, 1, shape) * (random.random(shape) < 0.5)
        moved = found.device + p * (r.p_max - r.p_min) + 1j * q * (r.q_max - r.q_min)
        flow = node.problem.flow_at(replace(found, device=moved))
        if flow is not None and node.opf.excess(flow).max() <= 0:
            yield flow


def check_forms(node, anchor, flows, rounds=3):
    """Within the hull of those flows, which leaves no range any room to be wrong in."""
    program, values = node.problem.tree_program, np.array(list(map(node.opf.value, flows)))
    points = [FlowRanges.at(program.equations, flow) for flow in flows]
    corners = np.array([point.low for point in points])
    hull = FlowRanges(corners.min(0), corners.max(0), np.max([p.largest for p in points], axis=0))
    own = Measured(program, anchor, on_tree.box_of(node.problem))
    slacks = np.array(list(map(own.slacks, flows)))
    contraction, used = VertexRounds(own, hull, values.max() + 1e-9), 0.0
    for count in range(rounds):
        if count == rounds - 1:  # go on with the better half alone
            kept = np.flatnonzero(values <= np.median(values))
            points, slacks, values = [points[k] for k in kept], slacks[kept], values[kept]
            contraction = contraction.resumed(contraction.ranges, values.max() + 1e-9)
        assert contraction.advance()
        assert contraction.bound <= values.min() + 1e-9
        assert all(contraction.ranges.holds(point) for point in points)
        actual = np.array(list(map(contraction._remainder.reach, points)))
        allowed = slacks @ contraction._deviations.T
        assert (actual <= allowed + 1e-8).all()
        form = contraction._charged(contraction._limits, contraction._deviations)
        assert (slacks @ form <= values + 1e-6).all()
        used = max(used, (actual / (allowed + 1e-8)).max())
    return used


@pytest.mark.parametrize(
    "net",
    [sunny(0, 3), sunny(1, 3, 0.3), sunny(3, 3, 0.3, multiphase=False), street(0, 6), street(1, 6)],
    ids=["delta", "vars", "single-phase", "steps", "other steps"],
)
@pytest.mark.parametrize("turned_down", [1, 0.9])
def test_the_forms_hold_at_power_flows_whether_or_not_the_vertex_is_the_best(
    net, turned_down, monkeypatch
):
    monkeypatch.setattr(vertex, "_BATCH", 16)
    monkeypatch.setattr(vertex, "_MOST_KEPT", 1)
    node = curtailment_root(net)
    used(node, on_tree.descend)
    best = node.best.flow
    anchor = node.problem.flow_at(
        replace(best.setpoints, device=turned_down * best.setpoints.device)
    )
    flows = [best, *flows_near(node, best, 60)]
    assert len(flows) > 12
    assert check_forms(node, anchor, flows) > 0.9


def test_the_swings_are_the_most_that_a_remainder_within_its_discs_can_move_a_quantity():
    node = curtailment_root(sunny(0, 3))
    best = used(node, on_tree.descend).flow
    own = vertex.Vertex(node.problem.tree_program, best, on_tree.box_of(node.problem))
    pairs, size = own.model.pairs, len(own.model.e_half)
    entry = np.append(pairs[0] * (pairs.max() + 1) + pairs[1], -1 - np.arange(size - len(pairs.T)))
    entry = np.unique(entry, return_inverse=True)[1]
    assert entry.max() + 1 < size  # so some are complex
    radius = np.random.default_rng(0).random(entry.max() + 1)
    slopes = own.moved(np.eye(size))  # by forward solves, where the swings take adjoint ones
    most = np.sqrt(slopes**2 @ (entry[:, None] == np.arange(len(radius)))) @ radius
    swings = np.vstack([*own.swings(np.column_stack([0 * radius, radius])[entry])])
    assert not swings[:, 0].any()
    assert (swings[:, 1] >= most - 1e-12).all() and swings[:, 1] == pytest.approx(most, 1e-4, 1e-9)


def test_a_simplex_is_never_below_its_linear_program():
    random = np.random.default_rng(0)
    prices, most = np.append(random.uniform(0.5, 2, 6), [0, -0.2]), random.uniform(1, 3, 8)
    forms, simplex = random.normal(size=(20, 9)), Simplex(np.append(1, prices), 2, most)
    bounds = [(0, top) for top in most]
    exact = np.array([f[0] - linprog(-f[1:], [prices], [1], bounds=bounds).fun for f in forms])
    assert (simplex.most(forms) >= exact - 1e-12).all()
    assert np.median(simplex.most(forms) - exact) < 0.3


def test_many_small_plants_are_proved_from_the_vertex_where_boxes_stall():
    net = street(2, 120)
    net = net.replace(loads=[replace(load, model=opf.LoadModel()) for load in net.loads])
    best, gaps = used(curtailment_root(net), on_tree.descend), []
    for with_vertex in (False, True):
        node = curtailment_root(net)
        if with_vertex:  # which is that of the node's best point
            node.offer(best.flow.setpoints)
        node.search.tolerance = 1e-6
        node.cut_off(best.value * (1 - 1e-6))
        used(node, contraction.first_ranges, *[contraction.contract] * 5)
        gaps.append(1 - node.bound.value / best.value)
    assert gaps[0] > 1e-3 and gaps[1] < 2e-6
