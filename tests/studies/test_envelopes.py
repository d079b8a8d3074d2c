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
from opfrelax.studies.envelopes import proof
from opfrelax.studies.envelopes.corners import sensitivities
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.envelopes.slopes import LimitSlopes, is_magnitude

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


def exports_of(net, **limits):
    customers = Customers([load.name for load in net.loads], [0.2] * 5)
    ports = prepare(with_exports(net, customers), "as-given")
    return Exports(Opf.of(ports, "loss", limits.get("vmin"), limits.get("vmax")), customers.shares)


@pytest.mark.parametrize("seed", range(3))
def test_the_discs_hold_the_derivatives_all_over_the_box(seed):
    """A magnitude's slope is the part of the complex slope that lies along the value."""
    net = street(seed, max_amps=500, max_kva=500)
    exports = exports_of(net.replace(sources=[replace(net.sources[0], kw_min=-500)]))
    half, random = np.full(5, 5.0), np.random.default_rng(seed)
    slopes, everyone = LimitSlopes(exports), np.arange(5)
    discs = slopes.over(exports.flow(half), everyone, half)
    magnitude = np.concatenate([np.full(len(f.low), is_magnitude(f)) for f in slopes.families])
    used = 0
    for kw in 2 * half * random.integers(0, 2, (6, 5)):
        flow = exports.flow(kw)
        value = slopes.over(flow, everyone, 1e-9 * half).value
        along = (discs.centre * np.where(magnitude, np.exp(-1j * np.angle(value)), 1)[:, None]).real
        miss = abs(sensitivities(exports, flow) - along) / (
            discs.radius + 1e-3 * abs(discs.centre) + 1e-9
        )
        used = max(used, miss[abs(value) > 0.1].max())
    assert 0.3 < used <= 1


def test_the_proof_finds_the_corner_that_a_search_missed():
    net = street(1)
    bound = opf.envelopes(net, vmax=1.08).upper_bound_kw
    prover = proof.Prover(LimitSlopes(exports_of(net, vmax=1.08)))
    proved, breaking_kw = prover.prove(np.full(5, 1.001 * bound / 5))
    assert not proved
    assert voltages(net, breaking_kw).max() > 1.08


def test_what_is_not_proved_is_said(monkeypatch):
    assert "only at corners" in opf.envelopes(street(0), max_unbalance=3).summary.message[0]
    monkeypatch.setattr(proof, "_MOST_BOXES", 0)
    found = opf.envelopes(street(0))
    assert (found.status, found.summary.proved_kw[0]) == ("feasible", 0)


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
