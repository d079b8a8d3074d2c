"""Export limits, against a power flow of every corner of a network written out by hand."""

import itertools
import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.io.opendss.load_laws import LoadLaw, load_model
from opfrelax.powerflow.run import prepare
from opfrelax.problem.opf import Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.safety import proof, slopes
from opfrelax.studies.safety.slopes import Feedback

ABC = (1, 2, 3)
MODELS = [opf.LoadModel(), opf.LoadModel.exponential(1.0), load_model(LoadLaw(1, 0.95, 1.05, 0.5))]


def street(seed, homes=5, **limits):
    random = np.random.default_rng(seed)

    def cable():
        own = complex(*random.uniform([0.05, 0.02], [0.2, 0.15]))
        return (own * (0.6 * np.eye(3) + 0.4)).tolist()

    wirings = [{"phases": (k,)} for k in ABC] + [{"phases": (1, 2), "connection": "delta"}]
    return opf.Network(
        buses=[opf.Bus(f"b{k}", 0.4, phases=ABC) for k in range(4)],
        sources=[opf.Source("grid", "b0", vm_pu=1.02)],
        branches=[
            opf.Line(f"l{k}", f"b{random.integers(k)}", f"b{k}", cable(), **limits)
            for k in (1, 2, 3)
        ],
        loads=[
            opf.Load(f"h{k}", f"b{1 + k % 3}", 1 + k, 0.5, model=MODELS[k % 3], **wirings[w])
            for k, w in enumerate(random.permutation(homes) % 4)
        ],
    )


def voltages(net, kw):
    pairs = zip(net.loads, kw, strict=True)
    exports = [replace(d, name=f"x{d.name}", kw=-p, kvar=0, model=MODELS[0]) for d, p in pairs]
    return opf.power_flow(net.add(*exports)).buses.vm_pu


def holds(net, kw, vmin, vmax):
    return voltages(net, kw).between(vmin - 1e-8, vmax + 1e-8).all()


@pytest.mark.parametrize("seed", [0, 2, 3])
def test_every_corner_holds_and_one_breaks_past_the_bound(seed):
    net, limits = street(seed), {"vmin": 0.9 + 0.02 * seed, "vmax": 1.08}
    sizes = {load.name: 1 + k % 2 for k, load in enumerate(net.loads)}
    found = opf.envelopes(net, customers=sizes, **limits)
    kw, corners = found.rows.export_kw.to_numpy(), list(itertools.product((0, 1), repeat=5))
    assert found.status == "optimal"
    assert kw / kw[0] == pytest.approx(list(sizes.values()))
    assert kw.sum() == pytest.approx(found.total_kw)
    assert found.total_kw < found.upper_bound_kw <= 1.01 * found.total_kw
    assert all(holds(net, kw * corner, **limits) for corner in corners)
    more = 1.0001 * kw * found.upper_bound_kw / found.total_kw
    assert not all(holds(net, more * corner, **limits) for corner in corners)


def test_the_proof_reaches_the_bound_with_kinks_in_the_loads_laws():
    assert opf.envelopes("ieee13", vmax=1.07).status == "optimal"


def test_all_at_once_is_not_the_worst_case():
    net = street(0).replace(loads=[opf.Load(f"h{k}", "b3", 1, phases=(k,)) for k in ABC])
    kw = opf.envelopes(net, vmax=1.06).rows.export_kw
    assert holds(net, 1.5 * kw, 0.9, 1.06)
    assert not all(holds(net, 1.02 * kw * own, 0.9, 1.06) for own in [*np.eye(3), *1 - np.eye(3)])


def test_one_customer_behind_a_resistance():
    net = opf.Network(
        buses=[opf.Bus("a", 1), opf.Bus("b", 1)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 2)],
        loads=[opf.Load("farm", "b", 10)],
    )
    found = opf.envelopes(net, {"load": [0, 1, 11]}, vmax=1.05, workers=1)
    assert list(found.status) == ["optimal", "optimal", "infeasible"]
    exact = 1e3 * 1.05 * 0.05 / 2 + np.array([0, 10])
    assert (found.total_kw[:2] < exact).all()
    np.testing.assert_allclose(found.upper_bound_kw[:2], exact, rtol=2e-5)
    rated = net.replace(branches=[replace(net.branches[0], rated_kva=15)])
    assert "overload" in opf.envelopes(rated).summary.message[0].lower()
    assert opf.envelopes(rated, ratings=True).upper_bound_kw == pytest.approx(25, rel=2e-5)


def prover_of(net, vmax=None, unbalance=None, kinks=False):
    customers = Customers([load.name for load in net.loads], [1 / len(net.loads)] * len(net.loads))
    ports = prepare(with_exports(net, customers), "as-given")
    problem = Opf.of(ports, "loss", None, vmax, Requirements(False, False, unbalance))
    exports = Exports(problem, customers.shares)
    return proof.Prover(exports.moves, exports.moves.flow(0 * exports.shares), kinks=kinks)


@pytest.mark.parametrize(("seed", "homes"), [(0, 5), (1, 5), (2, 30)])
def test_the_discs_hold_every_kind_of_limit_all_over_the_box(seed, homes, monkeypatch):
    """A magnitude's slope is the part of the complex slope that lies along the value."""
    if seed:  # as on a large network
        monkeypatch.setattr(slopes, "_MOST_FOLLOWED", 0)
    net = street(seed, homes, max_amps=500, max_kva=500, angle_max_deg=20)
    net = net.replace(
        sources=[replace(net.sources[0], kw_min=-500, pq_limits=[(1, 1, 500)])],
        loads=[replace(load, kw=load.kw * (5 / homes) ** 2) for load in net.loads],
    )
    prover, random = prover_of(net, unbalance=5), np.random.default_rng(seed)
    limits, moves, count = prover.slopes, prover.moves, prover.moves.device.shape[1]
    half, rows = np.full(count, 25 / count), np.arange(len(limits.low))
    linearised = limits.linearised(moves.flow(half))

    def over(kw, half):
        box = limits.enclosed(linearised, moves.flow(kw), half)
        return limits.over(box, Feedback.over(box), rows)

    discs = over(half, half)

    def measured(kw):
        flow = moves.flow(kw)
        y = moves.opf.layout.at(flow)
        return np.concatenate([family.measure(flow, y) for family in moves.opf.limits])

    used = np.zeros(2)
    for kw in 2 * half * np.vstack([np.ones(count), random.integers(0, 2, (3, count))]):
        value = over(kw, 0 * half).value
        turn = np.where(limits.magnitude, np.exp(-1j * np.angle(value)), 1)
        np.testing.assert_allclose((value * turn).real, measured(kw), atol=1e-9)
        found = np.transpose([measured(kw + d) - measured(kw - d) for d in 1e-4 * np.eye(count)])
        miss = abs(found / 2e-4 - (discs.centre * turn[:, None]).real) / (discs.radius + 1e-6)
        off = (value - discs.value - discs.centre @ (kw - half)) / (discs.slack + 1e-9)
        off = np.where(limits.magnitude, off, off.real)
        used = np.maximum(used, [miss[abs(value) > 0.1].max(), abs(off).max()])
    assert (used > 0.3).all() and (used <= 1).all()


def test_the_proof_finds_the_corner_that_a_search_missed():
    net = street(1, 3)
    bound = opf.envelopes(net, vmax=1.08).upper_bound_kw
    proved, breaking = prover_of(net, 1.08).prove(np.zeros(3), np.full(3, 1.001 * bound / 3))
    assert not proved
    assert voltages(net, breaking).max() > 1.08


def test_only_what_is_proved_is_handed_out(monkeypatch):
    assert opf.envelopes(street(0), max_unbalance=3).status == "optimal"
    monkeypatch.setattr(proof, "_MOST_BOXES", 0)
    found = opf.envelopes(street(0))
    assert (found.status, found.total_kw, found.rows.export_kw.max()) == ("feasible", 0, 0)
    assert found.upper_bound_kw > 0 and "does not reach" in found.summary.message[0]


def test_a_limit_on_the_lossless_flow():
    net = opf.Network(
        buses=[opf.Bus("a", 10), opf.Bus("b", 10)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 2, max_linear_kw=300)],
        kind="dc",
        loads=[opf.Load("farm", "b", 100)],
    )
    found = opf.envelopes(net)
    assert found.status == "optimal" and found.upper_bound_kw == pytest.approx(400, rel=2e-5)


def test_devices_stay_as_they_are():
    net = street(0).add(opf.Capacitor("bank", "b3", 10))
    kw = opf.envelopes(net, vmax=1.08).rows.export_kw.to_numpy()
    highest = max(
        voltages(net, kw * corner).max() for corner in itertools.product((0, 1), repeat=5)
    )
    assert 1.0798 < highest <= 1.08


@pytest.mark.parametrize(
    ("customers", "cause"),
    [
        (["h0", "shed"], "'shed' is not the name of a load"),
        (["h0", "H0"], "on an earlier row too"),
        ({"h0": -1}, "is negative"),
        ({"h0": 0}, "no customer"),
    ],
)
def test_bad_customers(customers, cause):
    with pytest.raises(opf.InputError, match=cause):
        opf.envelopes(street(0), customers=customers)


def test_the_command(tmp_path):
    opf.write(street(2), case := tmp_path / "street.json")
    (sizes := tmp_path / "sizes.csv").write_text("Customer;Size\nh1;2,5\nh4;5\n")
    command = ["envelopes", str(case), "--vmax", "1.07", "--customers", str(sizes)]
    answer = json.loads(CliRunner().invoke(main, [*command, "--json"]).stdout)
    assert [row["customer"] for row in answer["rows"]] == ["h1", "h4"]
    assert 3 * answer["rows"][0]["export_kw"] == pytest.approx(answer["total_kw"])
    assert answer["total_kw"] < answer["upper_bound_kw"]
    assert "optimal" in CliRunner().invoke(main, [*command, "--out", str(tmp_path)]).stdout
    assert (tmp_path / "envelopes.csv").read_text().startswith("customer,export_kw\nh1,")
