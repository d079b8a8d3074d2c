import tracemalloc
import warnings
from dataclasses import replace

import cvxpy as cp
import independent
import numpy as np
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf

METHODS = ["socp", "bim-sdp", "sdp"]


def solar(**line):
    return two_bus(devices=[opf.Inverter("pv", "b", 2000, 900, curtailable=True)], **line)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_constraint_equals_the_same_limit_in_the_network(method, solver):
    net = random_radial(1).replace(devices=[opf.Inverter("pv", "5", 2000, 900, curtailable=True)])
    model = opf.build(net, method)
    model.add_constraint(cap := model.device_kw("pv") <= 100)
    result = model.solve(solver)

    def limited(kw):
        return opf.solve(net.replace(devices=[replace(net.devices[0], kw=kw)])).objective

    assert result.status == "optimal"
    assert result.objective == pytest.approx(limited(100), rel=1e-6)
    assert cap.dual_value == pytest.approx((limited(99) - limited(101)) / 2, rel=1e-3)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("term", "value"),
    [
        (lambda q: 0.005 * cp.abs(q - 200) + 3, lambda q: 0.005 * abs(q - 200) + 3),
        (lambda q: 0.1 * cp.abs(q - 200), lambda q: 0.1 * abs(q - 200)),
        (lambda q: 2e-5 * cp.square(q), lambda q: 2e-5 * q**2),
        (lambda q: cp.exp(q / 300), lambda q: np.exp(q / 300)),
    ],
)
def test_a_cost_term_against_a_scan(method, term, value):
    net = two_bus(devices=[opf.Inverter("pv", "b", 600)])
    model = opf.build(net, method)
    model.add_cost(term(model.device_kvar("pv")))
    result = model.solve()
    least = min(independent.flow(net, [("b", 1j * q)])[1] + value(q) for q in range(0, 600, 10))
    assert result.status == "optimal"
    assert least * 0.9999 < result.lower_bound <= least


def test_a_cone_and_a_variable_of_ones_own():
    model, spare = opf.build(solar()), cp.Variable(nonneg=True)
    output = cp.hstack([model.device_kw("pv"), model.device_kvar("pv")])
    model.add_constraint(cp.norm(output) + spare <= 500, spare >= 100)
    result = model.solve()
    rated = opf.solve(two_bus(devices=[opf.Inverter("pv", "b", 400, 900, curtailable=True)]))
    assert result.status == "optimal"
    assert result.objective == pytest.approx(rated.objective, rel=1e-6)


def test_the_verdict_covers_a_constraint_that_only_the_relaxation_meets():
    model = opf.build(two_bus())
    model.add_constraint(model.loss_kw() >= 40)  # the true loss is 27 kW
    result = model.solve()
    assert result.status == "infeasible" and result.buses.empty
    assert model.loss_kw().value is None


def test_conflicting_constraints_are_infeasible():
    model = opf.build(solar())
    model.add_constraint(model.source_kw() <= 50)
    assert model.solve().status == "infeasible"


def test_the_problem_can_be_replaced_by_one_that_extends_it():
    model = opf.build(solar())
    assert isinstance(model.problem, cp.Problem)
    base, extra = model.problem, model.device_kvar("pv") == 0
    model.problem = cp.Problem(cp.Minimize(base.objective.expr + 2), [*base.constraints, extra])
    expected = opf.power_flow(solar()).loss_kw + 2
    assert model.solve().objective == pytest.approx(expected, rel=1e-6)
    with pytest.raises(opf.InputError, match="the model's own"):
        model.problem = cp.Problem(cp.Minimize(model.loss_kw()), base.constraints)


@pytest.mark.parametrize("method", ["bfm-sdp", "bim-sdp"])
def test_quantities_take_the_values_in_the_tables(method):
    model = opf.build(random_multiphase(1), method, loads="constant-power")
    wanted = [
        model.voltage_squared("1"),
        model.voltage_squared("1", 2),
        model.branch_kw("line1"),
        model.branch_kvar("line1", end="to"),
        cp.max(model.branch_amps_squared("line1")),
        model.device_kvar("cap"),
        model.source_kw(),
        model.source_kvar("grid"),
        model.loss_kw(),
        model.loss_kw("line1"),
    ]
    with warnings.catch_warnings(action="ignore"):  # CVXPY calls it inaccurate
        model.problem.solve()
    relaxed, r = [expression.value for expression in wanted], model.solve()
    v, line = r.buses[r.buses.bus == "1"].vm_pu.to_numpy() ** 2, r.branches.iloc[0]
    capacitor = r.devices[r.devices.device == "cap"].kvar.sum()
    shown = [v, v[1], line.kw_from, line.kvar_to, line.amps**2, capacitor]
    shown += [r.source_kw, r.sources.kvar[0], r.loss_kw, line.loss_kw]
    for expression, before, value in zip(wanted, relaxed, shown, strict=True):
        assert expression.value == pytest.approx(value, rel=1e-3)
        assert before == pytest.approx(value, rel=1e-2, abs=0.1)


@pytest.mark.parametrize("method", ["socp", "bim-sdp", "socp-m"])
def test_new_loads_and_limits_reach_the_problem_that_is_held(method):
    net = random_radial(4)
    net = net.replace(branches=[replace(net.branches[0], max_kva=5000), *net.branches[1:]])
    model = opf.build(net, method)
    model.add_constraint(model.device_kw("pv") <= 1e4)
    problem, first = model.problem, model.solve()
    model.update(loads=1.5, vmin=0.95, max_kva={"line1": 4000})
    model.update(loads={"load3": (20, 5), "load4": 2 * net.loads[3].kw})
    assert model.problem is problem
    assert model.network.loads[3].kvar == pytest.approx(2 * net.loads[3].kvar)
    again, fresh = model.solve(), opf.solve(model.network, method, vmin=0.95)
    assert again.status == "optimal" and again.objective > 1.2 * first.objective
    assert again.relaxed_objective == pytest.approx(fresh.objective, rel=1e-6)
    model.update(vmin=1.05)
    assert model.solve().status == "infeasible"


@pytest.mark.parametrize(("field", "most"), [("max_amps", 30), ("max_kva", 650)])
def test_an_updated_rating_binds_and_can_be_taken_away(field, most):
    model = opf.build(opf.read("sce56"), "socp")
    free = model.solve()
    model.update(**{field: {"1-2": most}})
    held = model.solve()
    assert held.status == "optimal" and held.objective > 1.05 * free.objective
    assert held.branches.loading[0] == pytest.approx(1, abs=1e-6)
    model.update(**{field: {"1-2": None}})
    assert model.solve().objective == pytest.approx(free.objective, rel=1e-6)


def test_updates_that_change_the_matrices():
    model = opf.build(opf.read("ieee13"))
    model.update(loads=0.8, max_amps={"line.650632": 900})
    fresh = opf.solve(model.network)
    assert fresh.status == "optimal"
    assert model.solve().objective == pytest.approx(fresh.objective, rel=1e-6)


@pytest.mark.parametrize(
    ("action", "words"),
    [
        (lambda m: m.voltage_squared("z"), "no bus 'z'"),
        (lambda m: m.device_kw("pv", 3), "no live phase 3"),
        (lambda m: m.add_constraint(cp.square(m.device_kw("pv")) >= 1), "convex"),
        (lambda m: m.add_cost(-cp.square(m.device_kw("pv"))), "convex"),
        (lambda m: m.update(loads={"nobody": 1}), "no load 'nobody'"),
        (lambda m: m.solve("GUESS"), "solver must be"),
        (lambda m: m.solve(solver_options={"no_such": 1}), "no_such"),
    ],
)
def test_mistakes_are_named(action, words):
    with pytest.raises(opf.InputError, match=words):
        action(opf.build(solar()))


def priced(multiphase, max_kva=None):
    dear = opf.PolynomialCost((0, 0.2, 1e-4))
    net = random_multiphase(1, buses=4) if multiphase else random_radial(1, buses=5)
    last = net.buses[-1].name
    return net.replace(
        sources=[replace(net.sources[0], cost=opf.PolynomialCost((0, 0.1, 1e-5)))],
        branches=[replace(net.branches[0], max_kva=max_kva), *net.branches[1:]],
        devices=[opf.Generator("g", last, kw_max=900, kvar_min=0, kvar_max=0, cost=dear)],
    )


@pytest.mark.parametrize(
    ("method", "multiphase"),
    [
        ("gradient", False),
        ("socp", False),
        ("bim-sdp", False),
        ("gradient", True),
        ("bfm-sdp", True),
    ],
)
def test_prices_and_multipliers_against_finite_differences(method, multiphase):
    net = priced(multiphase)
    vmin = opf.solve(net).vmin_pu + 0.001
    result = opf.solve(net, method, vmin=vmin)

    def slope(network, limit, step):
        up, down = (
            opf.solve(network(d), "gradient", vmin=limit(d)).objective for d in (step, -step)
        )
        return pytest.approx((up - down) / (2 * step), rel=1e-3, abs=1e-6)

    row = result.buses.iloc[-1]
    for price, unit in ((row.price_kw, (1, 0)), (row.price_kvar, (0, 1))):

        def probed(d, unit=unit):
            return net.add(
                opf.Load("probe", row.bus, d * unit[0], d * unit[1], phases=(int(row.phase),))
            )

        assert price == slope(probed, lambda d: vmin, 0.01)
    assert result.limits.multiplier.sum() == slope(lambda d: net, lambda d: vmin + d, 1e-6)


@pytest.mark.parametrize("method", ["gradient", "socp"])
@pytest.mark.parametrize(
    ("field", "rating"), [("max_kva", 700), ("max_amps", 40), ("angle_max_deg", 1)]
)
def test_branch_multipliers_against_finite_differences(method, field, rating):
    def solved(value):
        dear = opf.Generator(
            "g", "b", kw_max=900, kvar_min=0, kvar_max=0, cost=opf.PolynomialCost((0, 2))
        )
        net = two_bus(devices=[dear], angle_min_deg=-30, **{field: value})
        return opf.solve(
            net.replace(sources=[opf.Source("grid", "a", cost=opf.PolynomialCost((0, 1)))]), method
        )

    slope = (solved(rating * 0.9999).objective - solved(rating * 1.0001).objective) / (
        2e-4 * rating
    )
    assert solved(rating).limits.multiplier.sum() == pytest.approx(slope, rel=1e-3)


@pytest.mark.parametrize("named_before", [False, True])
def test_a_quantity_named_after_the_problem_was_read_is_tied_to_it(named_before):
    model = opf.build(solar())
    if named_before:
        model.loss_kw()
    objective, constraints = model.problem.objective, model.problem.constraints
    own = cp.Problem(objective, [*constraints, model.device_kw("pv") <= 100])
    capped = solar().replace(devices=[replace(solar().devices[0], kw=100)])
    assert own.solve("CLARABEL") == pytest.approx(opf.solve(capped).objective, rel=1e-5)


def test_a_quantity_has_the_value_of_the_latest_solve_whenever_it_is_named():
    model, cap = opf.build(solar()), cp.Parameter(value=100.0)
    assert model.loss_kw().value is None
    result = model.solve()
    assert model.voltage_squared("b").value == pytest.approx(result.buses.vm_pu[1] ** 2, rel=1e-12)
    output = model.device_kw("pv")
    own = cp.Problem(model.problem.objective, [*model.problem.constraints, output <= cap])
    own.solve("CLARABEL")
    supply, demand = model.source_kw(), solar().loads[0].kw
    assert supply.value == pytest.approx(demand - 100 + own.value, rel=1e-5)
    cap.value = 200.0
    own.solve("CLARABEL")
    assert supply.value == pytest.approx(demand - 200 + own.value, rel=1e-5)


def test_the_matrices_are_those_of_the_latest_solve_of_either_kind():
    net = two_bus()
    model, name = opf.build(net), net.branches[0].name
    held, first = model.problem, model.solve()
    model.update(loads=0.3)
    held.solve()
    kw = model.branch_matrices(name).s.real.item() * net.base_mva * 1e3
    assert kw == pytest.approx(opf.power_flow(model.network).source_kw, rel=1e-5)
    model.update(loads=1)
    model.solve()
    kw = model.branch_matrices(name).s.real.item() * net.base_mva * 1e3
    assert kw == pytest.approx(first.source_kw, rel=1e-5)
    model.update(vmin=1.05)
    model.problem.solve()
    with pytest.raises(opf.InputError, match="no relaxed solution"):
        model.branch_matrices(name)


def test_many_models_compile_in_memory_in_proportion():
    def peak(count):
        problems = [opf.build(random_radial(k), "socp").problem for k in range(count)]
        tracemalloc.start()
        try:
            sum(problems).get_problem_data("CLARABEL")
            return tracemalloc.get_traced_memory()[1]
        finally:
            tracemalloc.stop()

    assert peak(2) * 8 > peak(8)
