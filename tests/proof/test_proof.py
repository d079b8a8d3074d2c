import ast
import copy
import json
import pickle
from dataclasses import replace
from functools import cache
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_multiphase, random_radial, two_bus
from outside import DATA, needs_data

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.proof import checker

FIXTURE = Path(__file__).parents[1] / "fixtures" / "proof_v1.json"
PLAIN = {"loads": "constant-power"}


@pytest.fixture
def path(tmp_path):
    return tmp_path / "proof.json"


def checked(proof, path):
    path.write_text(json.dumps(proof))
    return opf.check(path)


def written(result, path):
    result.write_proof(path)
    return json.loads(path.read_text())


def triangle(**line):
    """A mesh with a cheap source behind a rating, on which the SOC relaxation is not exact."""
    cheap, dear = (
        opf.PolynomialCost((3, 0.01, 1e-6)),
        opf.PiecewiseCost([(0, 0), (400, 20), (900, 70)]),
    )
    limits = {"angle_min_deg": -20, "angle_max_deg": 20} | line
    return opf.Network(
        buses=[opf.Bus(name, 10) for name in "abc"],
        sources=[opf.Source("grid", "a", adjustable=True, cost=cheap, kvar_max=900)],
        branches=[
            opf.Line("ab", "a", "b", 2 + 9j, max_kva=600, **limits),
            opf.Line("bc", "b", "c", 3 + 4j, max_amps=60, **limits),
            opf.Line("ca", "c", "a", 1 + 20j, **limits),
        ],
        loads=[opf.Load("mill", "b", 1200, 300), opf.Load("farm", "c", 300, 100)],
        devices=[
            opf.Generator("gas", "b", kw_max=2000, kva=2100, cost=dear, pq_limits=[(1, 2, 1100)]),
            opf.FlexibleLoad(
                "pump", "c", 0, 90, power_factor=0.9, cost=opf.PolynomialCost((0, -0.03))
            ),
        ],
    )


@cache
def solved(name):
    return {
        "mesh": lambda: opf.solve(triangle(), "socp"),
        "narrow": lambda: opf.solve(triangle(angle_min_deg=-2, angle_max_deg=2), "socp"),
        "radial": lambda: opf.solve(random_radial(0), objective="supply", vmin=0.985),
        "curtailed": lambda: opf.solve(random_radial(1), objective="curtailment"),
        "delta": lambda: opf.solve(random_multiphase(0, delta=True)),
        "ganged": lambda: opf.solve(random_multiphase(1), ganged=True, **PLAIN),
        "unbalance": lambda: opf.solve(random_multiphase(0), max_unbalance=0.12, **PLAIN),
    }[name]()


@pytest.mark.parametrize("name", ["sce47", "sce56", "ieee13", "ieee34", "ieee37", "ieee123"])
def test_the_least_loss_of_each_bundled_feeder_is_proved(name, path):
    result = opf.solve(name, **PLAIN)
    result.write_proof(path)
    outcome = opf.check(path)
    assert outcome.holds is True and outcome.claimed_bound == result.lower_bound
    assert outcome.checked_bound == pytest.approx(result.lower_bound, rel=1e-6)
    assert outcome.objective == pytest.approx(result.objective, rel=1e-8)


@needs_data
def test_the_semidefinite_bound_of_a_grid_is_proved(path):
    result = opf.solve(DATA / "pglib" / "pglib_opf_case5_pjm.m", "bim-sdp")
    result.write_proof(path)
    assert opf.check(path).checked_bound == pytest.approx(result.lower_bound, rel=1e-6)


KINDS = ["mesh", "narrow", "radial", "curtailed", "delta", "ganged", "unbalance"]


@pytest.mark.parametrize("name", KINDS)
def test_each_kind_of_limit_cost_and_device_is_proved(name, path):
    result = solved(name)
    result.write_proof(path)
    outcome = opf.check(path)
    assert outcome.holds is True, outcome
    assert outcome.checked_bound <= result.objective + 1e-9


def shaken(value, random, size):
    if isinstance(value, list):
        return [shaken(item, random, size) for item in value]
    return value * (1 + size * random.normal()) + size**3 * random.normal() * (value == 0)


@pytest.mark.parametrize("name", ["mesh", "narrow", "delta"])
def test_no_multipliers_prove_more_than_the_optimum(name, path):
    """Also from a point that is far off, since the bound must not rest on the point."""
    result, random = solved(name), np.random.default_rng(0)
    proof, bounds = written(result, path), []
    circuit = checker.StatedCircuit(proof["network"])
    for size in np.geomspace(1e-4, 0.3, 25):
        currents = shaken(proof["point"]["currents"], random, size)
        point = checker.StatedPoint(circuit, proof["point"] | {"currents": currents})
        multipliers = {key: shaken(own, random, size) for key, own in proof["multipliers"].items()}
        multipliers["units"] = proof["multipliers"]["units"]
        multipliers["port_stiffness"] = random.uniform(0, 1e-7 * size, (len(currents), 2))
        multipliers["voltages"] = [own + size * result.objective for own in multipliers["voltages"]]
        for key in ("currents", "links"):  # these have one side only
            multipliers[key] = [own * (1 + size) for own in proof["multipliers"][key]]
        multipliers["port_currents"] = [1e-3 * size] * len(currents)
        with np.errstate(all="ignore"):
            bounds.append(checker.Lagrangian(point, multipliers).least())
    assert np.isfinite(bounds).sum() > 10 and max(bounds) <= result.objective


def test_a_point_that_is_not_optimal_cannot_be_proved_so(path):
    net = random_radial(0)
    best = opf.solve(net)
    poor = opf.verify(net, {"cap": (0, 0)})
    proof = written(poor, path)
    assert poor.objective > 1.01 * best.objective
    proof["multipliers"] = written(best, path)["multipliers"]
    assert checked(proof, path).checked_bound == pytest.approx(best.objective, rel=1e-6)
    proof["claim"] |= {"lower_bound": poor.objective, "unproved": []}
    assert checked(proof, path).holds is False


def test_huge_multipliers_that_cancel_gain_nothing_from_rounding(path):
    proof = json.loads(FIXTURE.read_text())
    honest = checked(proof, path).checked_bound
    held = {"name": "a", "terms": [[0, 1, 0], [0, -1, 0]], "range": [0, 0]}
    proof["network"]["links"].append(held)
    for power in range(8, 24):
        other = copy.deepcopy(proof)
        other["multipliers"]["links"].append(10.0**power)
        other["multipliers"]["ports"][0][0] += 10.0**-power
        assert checked(other, path).checked_bound <= proof["claim"]["objective"]
    assert honest < proof["claim"]["objective"]


def test_a_bound_above_a_point_that_is_a_hair_outside_does_not_hold(path):
    proof = json.loads(FIXTURE.read_text())
    objective = proof["claim"]["objective"]
    proof["network"]["links"].append({"name": "never", "terms": [], "range": [1e-10, None]})
    proof["multipliers"]["links"].append(-2e10 * objective)
    proof["claim"]["lower_bound"] = 2 * objective
    outcome = checked(proof, path)
    assert outcome.checked_bound > 2 * objective
    assert outcome.holds is None and "not proved feasible" in outcome.unchecked[0]


def changed(place, change):
    proof = holder = json.loads(FIXTURE.read_text())
    *keys, last = [int(key) if key.isdigit() else key for key in place.split(".")]
    for key in keys:
        holder = holder[key]
    holder[last] = change(holder[last]) if callable(change) else change
    return proof


def test_version_1_opens():
    outcome = opf.check(FIXTURE)
    assert outcome.holds is True
    assert outcome.checked_bound == pytest.approx(solved("mesh").lower_bound, rel=1e-6)


@pytest.mark.parametrize(
    ("place", "change", "fault"),
    [
        ("claim.lower_bound", lambda bound: bound * (1 + 1e-5), "do not prove"),
        ("claim.lower_bound", lambda bound: bound * 4, "above the objective"),
        ("claim.objective", lambda value: value * (1 - 1e-5), "objective is claimed"),
        ("network.loads.1.kw", lambda kw: kw + 0.01, "'farm', the mismatch"),
        ("point.setpoints.0.kvar", lambda kvar: kvar + 0.01, "'gas', the mismatch"),
        ("point.source_pu.0", lambda pu: pu - 0.001, "mismatch"),
        ("network.elements.0.z.0.0.0", lambda r: r * 1.01, "mismatch"),
        ("network.powers.0.kva", 500, "'ab from', the kVA"),
        ("network.powers.0.kva", 700, "do not prove"),
        ("network.outputs.0.kw.1", 100, "'gas', the kW"),
        ("network.voltages.1.range.0", 1.2, "the voltage"),
        ("network.currents.0.range.1", 1, "the current"),
        ("network.angles.0.range", [-0.1, 0.1], "the angle"),
        ("network.links.0.range.1", 1, "the sum of powers"),
        ("network.sources.0.kw", [None, 5], "'grid', the total kW"),
        ("multipliers", None, "do not prove"),
    ],
)
def test_a_changed_file_is_refuted(place, change, fault, path):
    outcome = checked(changed(place, change), path)
    assert outcome.holds is False and fault in " ".join(outcome.faults)


def test_an_excuse_does_not_make_a_claim_hold(path):
    proof = changed("claim.lower_bound", lambda bound: bound * (1 + 1e-4))
    proof["claim"]["unproved"] = ["Trust me."]
    assert checked(proof, path).holds is None


@pytest.mark.parametrize(
    ("place", "change", "error"),
    [
        ("format", "other", "not a proof"),
        ("version", 2, "upgrade"),
        ("claim.lower_bound", float("nan"), "claim.lower_bound: must be a finite"),
        ("network.loads.0.nodes.0", 99, r"network.loads\[0\].nodes\[0\]"),
        ("network.loads.0", {}, "the key 'name' is missing"),
        ("network.loads.0", lambda load: load | {"susceptance": True}, "unknown key"),
        ("network.elements.0.y", [], r"elements\[0\].y: must be a list of 2"),
        (
            "network.elements",
            lambda elements: [e | {"n": [[[0, 0]] * 2]} for e in elements],
            "open",
        ),
        ("network.sources", [], "must be"),
        ("network.devices.0.kw_cost.points", [[1, 0], [1, 2]], "rising points"),
        ("multipliers.ports", lambda prices: prices[1:], "must be a list of 4"),
        ("multipliers.port_currents.0", -1, "zero or more"),
        ("point", "text", "point: must be an object"),
    ],
)
def test_a_damaged_file_gets_a_clear_error(place, change, error, path):
    with pytest.raises(opf.InputError, match=f"proof.json: .*{error}"):
        checked(changed(place, change), path)


def test_what_cannot_be_checked_is_named(path):
    written(result := opf.solve("ieee13"), path)
    outcome = opf.check(path)
    assert (outcome.holds, outcome.checked_bound) == (None, None)
    assert outcome.objective == pytest.approx(result.objective, rel=1e-8)
    assert "loads change with voltage" in outcome.unchecked[0]

    model = opf.build(random_radial(0), "socp")
    model.add_cost(1e-4 * model.device_kw("pv"))
    model.solve().write_proof(path)
    outcome = opf.check(path)
    assert (outcome.holds, outcome.objective, outcome.checked_bound) == (None, None, None)


def test_only_a_fresh_result_with_a_point_has_a_proof(path):
    result = opf.solve(two_bus())
    copy.deepcopy(replace(result, message="")).write_proof(path)
    with pytest.raises(opf.InputError, match="fresh"):
        pickle.loads(pickle.dumps(result)).write_proof(path)
    with pytest.raises(opf.InputError, match="status is infeasible"):
        opf.solve(two_bus(), vmin=0.999).write_proof(path)


def test_the_command_exits_by_the_verdict(path):
    def run():
        return CliRunner().invoke(main, ["check", str(path), "--json"], catch_exceptions=False)

    assert run().exit_code == 2
    assert CliRunner().invoke(main, ["solve", "sce47", "--proof", str(path)]).exit_code == 0
    assert run().exit_code == 0 and json.loads(run().stdout)["holds"] is True
    path.write_text(path.read_text()[:-200])
    assert run().exit_code == 2 and "cut off" in run().stderr
    checked(changed("network.loads.0.kw", 1), path)
    assert run().exit_code == 1 and json.loads(run().stdout)["holds"] is False


def test_a_proof_is_not_written_over_its_network(path):
    opf.write("sce47", path)
    before = path.read_bytes()
    run = CliRunner().invoke(main, ["solve", str(path), "--proof", str(path)])
    assert "--proof would write over this input" in run.stderr and path.read_bytes() == before


def test_the_checker_imports_no_solver_and_nothing_of_ours():
    nodes = list(ast.walk(ast.parse(Path(checker.__file__).read_text(encoding="utf-8"))))
    modules = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    modules |= {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
    allowed = "collections.abc itertools typing numpy scipy.sparse scipy.linalg scipy.sparse.linalg"
    assert modules <= {*allowed.split(), "scipy.sparse.csgraph"}


def test_the_least_over_a_box_and_a_disc_matches_a_grid():
    random, tried = np.random.default_rng(0), 0
    for _ in range(60):
        box, slope = np.sort(random.uniform(-1.2, 1.2, (2, 2))), complex(*random.normal(size=2))
        p, q = np.meshgrid(*(np.linspace(*side, 200) for side in box))
        if (inside := np.hypot(p, q) <= 1).sum() > 1000:
            least = (slope.real * p + slope.imag * q)[inside].min()
            assert least - 0.05 <= checker.least_linear(slope, box, 1.0) <= least + 1e-12
            tried += 1
    assert tried > 40


def test_a_range_that_the_point_leaves_is_not_assumed(path):
    """The neutral has no limit, and a weak earth lets it rise past half of the phase's voltage."""
    net = opf.Network(
        buses=[opf.Bus("a", 0.4, phases=(1,), neutrals=(4,))],
        sources=[opf.Source("grid", "a")],
        shunts=[opf.Shunt("earth", "a", 0.1, nodes=(4,))],
        loads=[opf.Load("lamp", "a", 3.2, neutral=4, model=opf.LoadModel.exponential(1))],
        kind="multiphase",
    )
    result = opf.solve(net)
    assert result.buses.vm_pu[1] > 0.5
    result.write_proof(path)
    assert opf.check(path).faults == ()


def test_a_proof_of_shedding_checks_its_point_and_no_bound(tmp_path):
    result = opf.solve("sce47", objective="shed", vmin=0.985, dispatch="none", fairness="equal")
    result.write_proof(tmp_path / "proof.json")
    outcome = opf.check(tmp_path / "proof.json")
    assert (outcome.holds, outcome.checked_bound, list(outcome.faults)) == (None, None, [])
    assert any("shed" in text for text in outcome.unchecked)
