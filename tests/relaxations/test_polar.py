"""qc, the cuts from angle limits, and tighten, against power flows that they must keep."""

import math
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_radial
from outside import DATA, needs_data, reference
from scipy.optimize import nnls
from searches import IDLE, root_of

import opfrelax as opf
from opfrelax.circuit.ports import Setpoints
from opfrelax.cli.main import main
from opfrelax.lifting.polar_cuts import _helix_vertices
from opfrelax.ranges.polar import PolarRanges
from opfrelax.relaxations import qc, solvers
from opfrelax.search import tree
from opfrelax.search.state import Search
from opfrelax.tools.polar_narrowing import Edge, PolarRelaxation

STRESSED = reference("pglib-stressed")


def grid(seed):
    """A loop with a chord, a parallel line and a spur; with taps, shifts and lopsided limits."""
    random = np.random.default_rng(seed)
    lines = []
    for k, (a, b) in enumerate([(0, 1), (1, 2), (3, 2), (3, 0), (2, 0), (2, 1), (3, 4)]):
        low, high = random.uniform(4, 12, 2) * [-1, 1]
        limits = [{"angle_min_deg": low, "angle_max_deg": high}, {"max_kva": 1500}, {}]
        limits += [{"max_amps": 90}, {"angle_min_deg": low, "angle_max_deg": high, "max_kva": 900}]
        z = complex(random.uniform(1, 6), random.uniform(8, 25))
        tap = {"ratio": random.uniform(0.98, 1.02), "shift_deg": random.uniform(-3, 3)}
        lines.append(opf.Line(f"l{k}", a, b, z, y_siemens=4e-4j, **tap, **limits[(k + seed) % 5]))
    plants = [
        opf.Generator(f"g{bus}", bus, kw_max=700, kvar_min=-200, kvar_max=300, cost=cost)
        for bus, cost in ((2, opf.PolynomialCost((0, 0.4, 1e-3))), (4, opf.PolynomialCost((5, 2))))
    ]
    return opf.Network(
        buses=[opf.Bus(k, 10) for k in range(5)],
        sources=[opf.Source("grid", 0, cost=opf.PolynomialCost((0, 1)))],
        branches=lines,
        loads=[opf.Load(f"d{k}", k, *random.uniform([200, 20], [400, 120])) for k in (1, 2, 3)],
        shunts=[opf.Shunt("bank", 4, 1e-3j)],
        devices=plants,
    )


def sampled(seed, count=40):
    """A node, and power flows at random set-points that meet every limit."""
    node = root_of(grid(seed), "qc")
    random, r, flows = np.random.default_rng(seed), node.opf.ports.ranges, []
    for _ in range(count):
        p, q = random.uniform([r.p_min, r.q_min], [r.p_max, r.q_max])
        flow = node.problem.flow_at(Setpoints(p + 1j * q, np.ones(1)))
        flows += [flow] if flow and node.opf.excess(flow).max() <= 0 else []
    assert len(flows) > 5
    return node, flows


def polar(ranges, flow):
    i, j = flow.voltage[ranges.nodes]
    return np.append(abs(flow.voltage), np.angle(i * j.conj()))


@pytest.mark.parametrize("half", [1e-3, 0.05, 0.5, math.pi / 2])
def test_the_polytope_holds_the_helix(half):
    (turn,), (phasor,) = _helix_vertices(np.array([half]))

    def scaled(t, z):  # so that a short arc's bend and twist count as much as its length
        return np.array([t**0, t / half, (1 - z.real) / half**2, (t - z.imag) / half**3])

    for t in np.linspace(-half, half, 23):
        assert nnls(scaled(turn, phasor), scaled(t, np.exp(1j * t)))[1] < 1e-6


@pytest.mark.parametrize("seed", range(5))
def test_the_envelopes_hold_a_flow_at_the_corner_of_its_ranges(seed):
    """With ranges that end at a flow, any cut that is too deep lifts the bound above it."""
    node, flows = sampled(seed, 25)
    relaxation = PolarRelaxation(node.problem, qc.lift(node.problem.enclosure))
    given, random = PolarRanges.of(node.opf, from_ratings=True), np.random.default_rng(seed)
    for flow, width in zip(flows[:2], (0.1, 0.01), strict=True):
        at, value = polar(given, flow), node.opf.value(flow)
        assert (given.low - 1e-12 <= at).all() and (at <= given.high + 1e-12).all()
        low = at - width * random.choice([0, 0.5, 1], len(at))
        assert 0 < relaxation.solve(replace(given, low=low, high=low + width)).bound() <= value


@pytest.mark.parametrize(("seed", "noise"), [(0, 0), (2, 0), (3, 1e-3)])
def test_narrowed_ranges_hold_every_flow_under_the_cutoff(seed, noise, monkeypatch):
    (node, flows), run, random = sampled(seed), solvers.run, np.random.default_rng(seed)

    def spoiled(*args):
        answer = run(*args)
        return replace(answer, z=answer.z * (1 + noise * random.normal(size=len(answer.z))))

    monkeypatch.setattr(solvers, "run", spoiled)
    cheap = sorted(flows, key=node.opf.value)[:5]
    relaxation = PolarRelaxation(node.problem, qc.lift(node.problem.enclosure))
    ranges = first = PolarRanges.of(node.opf, from_ratings=True)
    places = [1, 4, *range(ranges.node_count, len(ranges.low))]
    for _ in range(2):
        known = np.isfinite(ranges.low)
        edges = [Edge(k, side) for k in places for side in ((1, -1) if known[k] else (0,))]
        ranges = relaxation.narrowed(ranges, edges, node.opf.value(cheap[-1]))
    for at in (polar(ranges, flow)[places] for flow in cheap):
        assert (ranges.low[places] <= at).all() and (at <= ranges.high[places]).all()
    assert np.median((ranges.high - ranges.low)[places] / (first.high - first.low)[places]) < 0.7


def test_each_relaxation_is_between_socp_and_the_point():
    results = [opf.solve(grid(1), method) for method in ("socp", "qc", "auto")]
    soc, polar, auto = (result.lower_bound for result in results)
    assert 1.0001 * soc < polar <= auto * (1 + 1e-6)
    assert auto <= min(result.objective for result in results)


def test_angle_limits_tighten_socp(monkeypatch):
    def most_loss():
        model = opf.build(grid(0), "socp")
        model.set_objective(-model.loss_kw("l0"))
        return model.solve()

    cut = most_loss()
    monkeypatch.setattr("opfrelax.lifting.polar_cuts.add_sector_cuts", lambda *_: None)
    assert 0.99 * most_loss().lower_bound < cut.lower_bound <= cut.objective


def ring(count, degrees, shifts=(0,)):
    limits = [
        {"shift_deg": shift, "angle_min_deg": shift - degrees, "angle_max_deg": shift + degrees}
        for shift in np.resize(shifts, count).tolist()
    ]
    return opf.Network(
        buses=[opf.Bus(k, 10) for k in range(count)],
        sources=[opf.Source("grid", 0)],
        branches=[opf.Line(f"l{k}", k, (k + 1) % count, 1 + 2j, **limits[k]) for k in range(count)],
        loads=[opf.Load("d", 2, 500, 100)],
    )


def test_a_note_says_when_angles_could_wind_around_a_loop():
    for degrees, noted in ((30, False), (80, True)):
        assert ("whole turn" in " ".join(opf.solve(ring(5, degrees), "qc").notes)) == noted


def test_phase_shifts_that_add_up_to_a_whole_turn():
    result = opf.solve(ring(3, 20, (150, 150, 60)), "qc")
    assert result.feasible and 0.9 * result.objective < result.lower_bound <= result.objective


def three_buses():
    """Burning power in the relaxation would pay, since a plant is paid to produce."""
    net = grid(0)
    paid = replace(net.sources[0], cost=opf.PolynomialCost((0, -1)))
    return net.replace(
        buses=net.buses[:3],
        sources=[paid],
        branches=[replace(net.branches[k], max_kva=900) for k in (0, 1, 4)],
        loads=net.loads[:2],
        shunts=[],
        devices=net.devices[:1],
    )


def test_tighten_closes_a_gap():
    loose, tight = (opf.solve(three_buses(), "socp", tighten=t, gap=1e-4) for t in (False, True))
    assert loose.gap > 0.01 and tight.status == "optimal"
    assert loose.lower_bound < tight.objective <= loose.objective
    assert opf.build(three_buses(), tighten=True, gap=1e-4).solve().status == "optimal"


def test_a_poor_cutoff_does_not_lift_the_bound_above_the_optimum(monkeypatch):
    best = opf.solve(three_buses()).objective
    monkeypatch.setattr(Search, "cutoff", best + 0.05 * abs(best))
    monkeypatch.setattr(tree, "STALL_RATIO", 0)  # so that it splits
    result = opf.solve(three_buses(), "socp", tighten=True, gap=1e-4)
    assert result.status == "optimal" and result.lower_bound <= best
    assert not [note for note in result.notes if "dropped" in note]


def test_tighten_says_where_it_does_not_apply():
    assert "does nothing" in " ".join(opf.solve(random_radial(1), tighten=True).notes)
    outcome = CliRunner().invoke(main, ["solve", "sce47", "--tighten", "--discrete", "capacitors"])
    assert outcome.exit_code != 0 and "tighten cannot" in outcome.output


@needs_data
@pytest.mark.parametrize("case", [case for case in STRESSED if "case118" not in case])
def test_the_published_gaps_of_stressed_cases(case, monkeypatch):
    monkeypatch.setattr("opfrelax.tools.local.solver_for", lambda *_, **__: None)
    monkeypatch.setattr("opfrelax.tools.relaxation.prove_infeasible", IDLE)
    row, net = STRESSED[case], opf.read(DATA / "pglib-stressed" / f"{case}.m")
    for method, column in (("socp", "soc_gap_percent"), ("qc", "qc_gap_percent")):
        gap = 100 * (1 - opf.solve(net, method).lower_bound / float(row["ac_cost"]))
        assert 0 < gap <= float(row[column]) + 0.02
