import pickle
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from networks import random_multiphase, random_radial, two_bus

import opfrelax as opf
from opfrelax.lifting.relaxed import relax
from opfrelax.ranges.enclosure import Enclosure
from opfrelax.relaxations import solvers


def sunny(curtailable=True):
    return two_bus(devices=[opf.Inverter("pv", "b", 2000, 900, curtailable=curtailable)])


def powers(net):
    return np.array([(load.kw, load.kvar) for load in net.loads])


@pytest.mark.parametrize("solver", ["CLARABEL", "SCS"])
def test_a_problem_of_ones_own_follows_updates(solver):
    model = opf.build(sunny(curtailable=False))
    own = cp.Problem(cp.Minimize(model.source_kw()), model.problem.constraints)
    for change in ({"loads": 0.5}, {"loads": 1.2}, {"solar": 0.5}, {"vmin": 0.92}):
        model.update(**change)
        least = opf.solve(model.network, objective="supply").objective
        assert own.solve(solver) == pytest.approx(least, rel=1e-3)
    model.update(vmin=1.09, vmax=1.095, loads=3)
    assert own.solve(solver) == np.inf


def test_a_problem_that_cannot_follow_is_refused():
    model = opf.build(sunny())
    own = cp.Problem(model.problem.objective, model.problem.constraints)
    own.solve("CLARABEL")
    model.update(max_amps={model.network.branches[0].name: 500})
    with pytest.raises(opf.InputError, match="make it again"):
        own.solve("CLARABEL")


def test_duals_and_parameters_hold_through_updates():
    model, most = opf.build(sunny()), cp.Parameter(value=100.0)
    model.add_constraint(cap := model.device_kw("pv") <= most)
    for factor, kw in ((1, 100), (0.6, 100), (1.3, 250)):
        most.value = kw
        model.update(loads=factor)
        result, fresh = model.solve(), opf.build(model.network)
        fresh.add_constraint(same := fresh.device_kw("pv") <= kw)
        assert result.lower_bound == pytest.approx(fresh.solve().objective, rel=1e-6)
        assert result.relaxed_objective == pytest.approx(result.objective, rel=1e-6)
        assert cap.dual_value == pytest.approx(same.dual_value, rel=1e-4)


@pytest.mark.parametrize("case", ["sce47", "ieee13"])
def test_rows_that_are_kept_equal_rows_written_again(case):
    model, rng = opf.build(case, loads="constant-power"), np.random.default_rng(0)
    first, loads = model._relaxed.program, powers(model.network)
    model.update(loads=loads * rng.uniform(0.2, 3, loads.shape))
    kept = model._relaxed
    again = relax(Enclosure.of(replace(model._opf)), kept.lifting).program
    assert kept.program.rows is first.rows and not (kept.program.rows != again.rows).nnz
    assert kept.program.low == pytest.approx(again.low, abs=1e-12)
    assert kept.program.high == pytest.approx(again.high, abs=1e-12)


@pytest.mark.parametrize(
    ("net", "method", "loads"),
    [(random_multiphase(1), "bfm-sdp", "constant-power"), ("ieee13", "auto", "as-given")],
)
def test_a_solve_by_prices_has_every_figure_of_the_relaxation(net, method, loads, monkeypatch):
    model = opf.build(net, method, loads=loads)
    model.solve()
    model.update(loads=0.8)
    with monkeypatch.context() as patch:
        patch.delattr(solvers, "run")
        early = model.solve()
        assert early.status == "optimal" and model.loss_kw().value == pytest.approx(early.loss_kw)
    fresh = opf.build(model.network, method, loads=loads)
    wanted, line = fresh.solve(), model.network.branches[-1].name
    assert model.branch_matrices(line).s == pytest.approx(fresh.branch_matrices(line).s, abs=1e-4)
    assert model.problem.constraints[0].dual_value is not None
    assert model.problem.objective.value == pytest.approx(wanted.relaxed_objective, rel=1e-6)
    model.update(loads=0.3)  # a result keeps to its own loads
    saved = pickle.loads(pickle.dumps(early))
    assert type(saved) is opf.Result and saved.exact == wanted.exact
    assert saved.objective == pytest.approx(wanted.objective, rel=1e-5)
    assert saved.relaxation_bound == pytest.approx(wanted.relaxation_bound, rel=1e-6)
    assert saved.branches.rank_ratio.notna().equals(wanted.branches.rank_ratio.notna())


def test_rows_without_names_are_not_given_to_loads_at_other_buses():
    model = opf.build(net := random_radial(2))
    table = pd.DataFrame([(d.bus, 2 * d.kw) for d in net.loads], columns=["bus", "kw"])
    with pytest.raises(opf.InputError, match=f"it is at '{net.loads[0].bus}'"):
        model.update(loads=table[::-1].reset_index(drop=True))
    model.update(loads=table)
    assert powers(model.network) == pytest.approx(2 * powers(net))


def test_every_form_of_loads_gives_the_same_network():
    net = random_radial(2)
    names, new = [load.name for load in net.loads], powers(net) * [1.5, 0.5]
    table = pd.DataFrame(new, index=names, columns=["kw", "kvar"])
    named = table.rename_axis("Name").reset_index().rename(columns={"kw": "kW"})
    for form in (new, new @ [1, 1j], new.tolist(), table[::-1], named[::-1], table.iloc[:, ::-1]):
        model = opf.build(net)
        model.update(loads=form)
        assert powers(model.network) == pytest.approx(new)
    for form in (new[:, 0], table.kw[::-1], table[["kw"]], table.kw.reset_index(drop=True)):
        model.update(loads=form)
        assert powers(model.network) == pytest.approx(1.5 * powers(net))


@pytest.mark.parametrize("curtailable", [True, False])
def test_solar_goes_through_the_night_and_back(curtailable):
    model = opf.build(sunny(curtailable))
    for solar, kw in ((0, 0), ({"pv": 300}, 300), ([200], 200), (0.5, 450)):
        model.update(solar=solar)
        plant = opf.Inverter("pv", "b", 2000, kw, curtailable=curtailable)
        result = model.solve()
        assert result.status == "optimal"
        assert result.objective == pytest.approx(opf.solve(two_bus(devices=[plant])).objective)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"loads": [1, 2, 3]}, "needs 1 entries"),
        ({"loads": "heavy"}, "must be a factor"),
        ({"loads": [np.nan]}, "kw"),
        ({"loads": pd.DataFrame({"mw": [1]})}, "the columns 'kw'"),
        ({"loads": pd.Series([1, 2], index=["x", "x"])}, "more than once"),
        ({"loads": 2, "solar": {"nobody": 1}}, "no solar plant 'nobody'"),
        ({"solar": -1}, "zero or more"),
        ({"solar": {"pv": None}}, "available kW"),
    ],
)
def test_a_bad_update_is_named_and_changes_nothing(change, words):
    model = opf.build(net := sunny())
    with pytest.raises(opf.InputError, match=words):
        model.update(**change)
    assert model.network is net
