from dataclasses import replace

import cvxpy as cp
import independent
import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf
from opfrelax.relaxations import cones, solvers

A = np.exp(2j * np.pi / 3)


def voltages(result, bus):
    rows = result.buses[result.buses.bus == bus]
    return (rows.vm_pu * np.exp(1j * np.radians(rows.va_deg))).to_numpy()


def test_an_objective_without_loss_reaches_one_per_unit():
    model = opf.build(two_bus(devices=[opf.Inverter("pv", "b", 2500)]))
    model.add_cost(model.device_kvar("pv"))
    model.set_objective(cp.square(model.voltage_squared("b") - 1))
    result = model.solve()
    assert (result.status, result.minimised) == ("optimal", "custom")
    assert result.vmin_pu == pytest.approx(1, abs=1e-6)
    assert "own units" in result._repr_html_()
    model.update(loads=0.5)
    assert model.solve().objective == pytest.approx(0, abs=1e-11)


def test_an_own_objective_is_proved_with_real_loads():
    net = random_multiphase(2, models=(opf.LoadModel.zip((0.3, 0.3, 0.4)),), delta=True)
    model = opf.build(net)
    model.set_objective(3 * model.loss_kw() + 1)
    result, least = model.solve(), 3 * opf.solve(net).objective + 1
    assert result.status == "optimal" and result.lower_bound <= least
    assert result.objective == pytest.approx(least, rel=1e-6)


def test_a_tiny_objective_is_not_taken_for_zero():
    model = opf.build(two_bus(devices=[opf.Inverter("pv", "b", 100)]))
    model.set_objective(1e-12 * model.voltage_squared("b"))  # the relaxation can burn power
    tiny = model.solve()
    assert tiny.relaxation_bound < 0.99 * tiny.objective
    model.set_objective(model.voltage_squared("b"))
    assert tiny.lower_bound == pytest.approx(1e-12 * model.solve().objective, rel=1e-4, abs=0)


@pytest.mark.parametrize("method", ["bfm-sdp", "bim-sdp"])
def test_branch_variables_and_sequences_against_the_phasors(method):
    net = random_multiphase(1)
    model, line = opf.build(net, method), net.branches[1]
    matrices = model.branch_variables(line.name)
    sequences = [model.sequence_voltage_squared("1", s) for s in ("zero", "positive", "negative")]
    result = model.solve()
    start, end = voltages(result, line.from_bus), voltages(result, line.to_bus)
    current = np.linalg.solve(np.array(line.z_ohm) * net.base_mva / 4.16**2, start - end)
    pairs = (start, start), (start, current), (current, current), (start, end)
    for matrix, (left, right) in zip(matrices, pairs, strict=True):
        assert matrix.value == pytest.approx(np.outer(left, right.conj()), rel=1e-6)
    for k, sequence in enumerate(sequences):
        expected = abs(voltages(result, "1") @ A ** (k * np.arange(3)) / 3) ** 2
        assert sequence.value == pytest.approx(expected, rel=1e-6)


def test_a_small_quantity_is_judged_at_its_own_size():
    model = opf.build(random_multiphase(1, 3).replace(devices=[]), loads="constant-power")
    unbalance = model.sequence_voltage_squared("2")
    model.solve()
    model.add_constraint(unbalance <= float(unbalance.value) - 1e-7)
    assert model.solve().status == "infeasible"


def test_many_quantities_come_as_one_vector():
    model = opf.build(net := random_multiphase(1))
    every, one = model.voltage_squared(), model.device_kw(["pv"])
    lines, second = model.branch_kw(["line2", "line1"]), model.voltage_squared(phase=2)
    result = model.solve()
    assert every.value == pytest.approx(result.buses.vm_pu**2)
    assert second.value == pytest.approx(result.buses.vm_pu[result.buses.phase == 2] ** 2)
    assert lines.value == pytest.approx(result.branches.kw_from[[1, 0]])
    assert one.shape == (1,) and model.device_kvar().shape == (len(net.devices),)


def test_a_cut_on_an_off_diagonal_binds():
    model = opf.build(random_multiphase(1), loads="constant-power")
    entry = cp.abs(model.branch_variables("line1").s[0, 1])
    free = model.solve()
    model.add_constraint(entry <= (most := 1.05 * float(entry.value)))
    assert model.solve().objective == pytest.approx(free.objective, rel=1e-6)
    v, s, ell, _ = model.branch_variables("line1")
    model.add_constraint(cp.imag(s[0, 1]) >= (least := s.value[0, 1].imag + 0.02 * most))
    model.add_constraint(cp.real(cp.trace(v + ell)) >= 0, v >> 0)
    cut = model.solve()
    assert cut.status == "optimal" and cut.objective > free.objective
    assert s.value[0, 1].imag == pytest.approx(least, abs=1e-7)


def test_a_cut_on_one_phase_is_written_as_on_three():
    model = opf.build(opf.read("sce56"), "socp")
    ell = cp.real(model.branch_variables("1-2").ell[0, 0])
    model.add_constraint(ell <= 1.5)
    assert model.solve().status == "optimal"
    assert ell.value == pytest.approx(1.5, rel=1e-5)


@pytest.mark.parametrize("own", [False, True])
def test_the_greatest_equal_export_is_where_a_voltage_binds(own):
    places = [("633", 2), ("680", 1), ("611", 3), ("646", 2), ("692", 3)]
    roofs = [
        opf.Generator(bus, bus, phases=(phase,), kw_max=4000, kvar_min=0, kvar_max=0)
        for bus, phase in places
    ]
    net = opf.read("ieee13").replace(devices=roofs)
    model = opf.build(net, vmax=1.07, loads="constant-power")
    each = cp.Variable() if own else model.device_kw("633")
    model.add_constraint(model.device_kw() == each)
    model.set_objective(-each)
    result = model.solve()
    kw = result.devices.kw.tolist()
    assert kw == pytest.approx([-result.objective] * 5) and each.value == pytest.approx(kw[0])
    more = net.replace(devices=[replace(roof, kw=1.01 * kw[0]) for roof in roofs])
    assert result.vmax_pu == pytest.approx(1.07)
    assert opf.power_flow(more, loads="constant-power").vmax_pu > 1.07


SETS = {  # convex sets of a plant's kW and kvar
    "norm": lambda p, q: cp.norm(cp.hstack([p, q, p - q])) <= 500,
    "exp": lambda p, q: cp.exp(p / 300) + cp.exp(q / 200) <= 6,
    "log": lambda p, q: cp.log(700 - p) + cp.log(500 - q) >= 11,
    "power": lambda p, q: cp.PowCone3D(700 - p, 500 - q, 300, 0.3),
    "mean": lambda p, q: cp.geo_mean(cp.hstack([700 - p, 500 - q, 900 - p]), approx=False) >= 300,
    "psd": lambda p, q: cp.lambda_max(cp.bmat([[p, q, 9], [q, 0, p], [9, p, q]])) <= 600,
}


def inside(name, p, q):
    if name == "power":
        return p < 700 and q < 500 and (700 - p) ** 0.3 * (500 - q) ** 0.7 >= 300
    with np.errstate(all="ignore"):
        return SETS[name](cp.Constant(p), cp.Constant(q)).expr.value <= 0


def plant():
    return two_bus(devices=[opf.Generator("g", "b", kw_max=650, kvar_min=0, kvar_max=450)])


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        *((name, "CLARABEL") for name in SETS),
        *((name, "SCS") for name in ("mean", "psd")),
        *((name, "posed again") for name in ("exp", "mean", "power", "psd")),
    ],
)
def test_every_cone_against_a_search_of_its_edge(name, solver, monkeypatch):
    if solver == "posed again":  # the way that MOSEK and the rest are run
        monkeypatch.setattr(solvers, "DIRECT", ())
        solver = "SCS"
    model = opf.build(net := plant())
    model.add_constraint(SETS[name](model.device_kw("g"), model.device_kvar("g")))
    result = model.solve(solver, gap=1e-4)
    p, q = result.devices.kw[0], result.devices.kvar[0]
    assert result.status == "optimal" and inside(name, p - 0.01, q - 0.01)
    near = np.random.default_rng(0).normal((p, q), 3, (12, 2))
    losses = [independent.flow(net, [("b", complex(*s))])[1] for s in near if inside(name, *s)]
    assert min(losses) >= result.lower_bound


def test_cones_and_squares_agree_where_the_relaxation_is_inexact():
    def least(objective):
        model = opf.build(random_radial(2, solar_kw=3000))
        model.set_objective(objective(model.voltage_squared(["3", "5", "7"]) - [1.1, 0.8, 1]))
        return model.solve(gap=1e-3)

    squares, norm = least(cp.sum_squares), least(cp.norm)
    mix = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3))).Q
    weighted = least(lambda d: cp.quad_form(d, mix @ np.diag(1 + 1e-7 * np.arange(3)) @ mix.T))
    assert not squares.exact
    assert (squares.status, norm.status, weighted.status) == ("optimal",) * 3
    assert norm.objective**2 == pytest.approx(squares.objective, rel=1e-5)
    assert weighted.objective == pytest.approx(squares.objective, rel=1e-5)
    assert weighted.relaxation_bound == pytest.approx(squares.relaxation_bound, rel=1e-4)


@pytest.mark.parametrize("seed", range(2))
def test_spoiled_multipliers_never_raise_a_bound_above_a_point(seed, monkeypatch):
    random, run = np.random.default_rng(seed), solvers.run

    def solved():
        model = opf.build(plant(), "socp")
        p, q = model.device_kw("g"), model.device_kvar("g")
        model.add_constraint(*(SETS[name](p, q) for name in list(SETS)[seed::2]))
        model.set_objective(model.loss_kw() + cp.norm(cp.hstack([p, q, 5])) / 200)
        return model.solve()

    def spoiled(*args):
        answer = run(*args)
        return replace(answer, z=answer.z * (1 + noise * random.normal(size=len(answer.z))))

    best = solved()
    monkeypatch.setattr(solvers, "run", spoiled)
    monkeypatch.setattr("opfrelax.tools.local.solver_for", lambda *_, **__: None)
    bounds = []
    for noise in (1, 1e-2, 1e-4, 1e-6):  # noqa: B007
        bounds.append(solved().relaxation_bound)
    assert 0.99 * best.objective < max(bounds) <= best.objective * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(3))
def test_half_spaces_hold_on_the_whole_cone(seed):
    random = np.random.default_rng(seed)
    x, root = random.normal(size=(200, 3)), random.normal(size=(200, 2, 1))
    y, alpha = abs(x[:, 1]) + 0.1, np.array([0.2, 0.8])
    edges = [
        (cones.SecondOrder(None), [np.hypot(x[:, 0], x[:, 1]), x[:, 0], x[:, 1]]),
        (cones.Exponential(None), [x[:, 0], y, y * np.exp(x[:, 0] / y)]),
        (cones.Power(None, alpha), [y, x[:, 0] ** 2, y**0.2 * abs(x[:, 0]) ** 1.6]),
        (
            cones.Semidefinite(None, np.tril_indices(2)),
            ((root @ root.mT)[:, [0, 1, 1], [0, 0, 1]] * [1, 2**0.5, 1]).T,
        ),
    ]
    for cone, edge in edges:
        normals = np.vstack([[cone.dual(z), *cone.tangents(z)] for z in x])
        assert (normals @ edge >= -1e-12 * abs(normals) @ np.abs(edge)).all()


@pytest.mark.parametrize(
    ("net", "method"), [(random_radial(1), "socp"), (random_multiphase(1, 4), "bfm-sdp")]
)
def test_cvxopt_gives_the_same_bound(net, method):
    pytest.importorskip("cvxopt")
    ours, theirs = (opf.solve(net, method, solver=solver) for solver in ("CLARABEL", "cvxopt"))
    assert theirs.status == "optimal" and theirs.lower_bound <= ours.objective
    assert theirs.relaxed_objective == pytest.approx(ours.relaxed_objective, rel=1e-5)
    model = opf.build(net, method, solver="CVXOPT", time_limit=600)
    model.add_cost(cp.square(model.device_kvar("pv")) / 1e4)
    model.add_constraint(cap := model.device_kw("pv") <= 20)
    result, price = model.solve(), float(cap.dual_value)
    assert result.status == "optimal" and "no time limit" in " ".join(result.notes)
    assert model.solve("CLARABEL").objective == pytest.approx(result.objective, rel=1e-5)
    assert cap.dual_value == pytest.approx(price, rel=1e-3)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda: opf.build(plant(), discrete="taps"), "cannot take discrete"),
        (lambda: opf.build(plant(), iteration="thesis"), "cannot take iteration"),
        (lambda: opf.build(plant()).solve("SCIPY"), "SCIPY cannot take"),
        (lambda: opf.build(plant()).sequence_voltage_squared("b"), "three live phases"),
        (lambda: opf.build(plant()).device_kw([]), "no device"),
        (lambda: (m := opf.build(plant())).set_objective(m.branch_variables("ab").s), "real"),
        (
            lambda: (m := opf.build(plant())).add_cost(cp.Variable(boolean=True)) or m.solve(),
            "continuous",
        ),
    ],
)
def test_what_cannot_be_done_is_named(action, words):
    with pytest.raises(opf.InputError, match=words):
        action()
