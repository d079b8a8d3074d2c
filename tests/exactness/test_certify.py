"""`certify`: C1 against its definition, each premise, and the command."""

import json
import math
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_radial, two_bus

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.transforms import to_dc, to_single_phase


def failing_pairs(net, factor=1.0, vmin=0.9):
    """C1 as the thesis writes it, product by product, for `random_radial` networks."""
    up = {line.to_bus: line for line in net.branches}
    flow = {bus: np.zeros(2) for bus in up}

    def path(bus):
        return [] if bus == "0" else [bus, *path(up[bus].from_bus)]

    for part in (*net.loads, *net.devices):
        most = {
            opf.Load: lambda s: [-s.kw, -s.kvar],
            opf.Capacitor: lambda c: [0, factor * c.kvar],
            opf.Inverter: lambda i: [factor * i.kw, factor * i.kva],
            opf.FlexibleLoad: lambda f: [-f.kw_min, -f.kw_min * math.tan(math.acos(0.9))],
            opf.Generator: lambda g: [factor * g.kw_max, factor * g.kvar_max],
        }[type(part)](part)
        for bus in path(part.bus):
            flow[bus] += np.array(most) / 1000
    u = {bus: np.array([line.z_ohm.real, line.z_ohm.imag]) / 100 for bus, line in up.items()}
    pairs = set()
    for t in up:
        product = u[t]
        for s in path(t)[1:]:
            product = (np.eye(2) - 2 / vmin**2 * np.outer(u[s], np.maximum(flow[s], 0))) @ product
            if (product <= 0).any():
                pairs.add((up[s].name, up[t].name))
    return pairs


def obstacles(certificate, name):
    theorem = next(t for t in certificate.theorems if t.name == name)
    return {premise: why for premise, why in theorem.premises.items() if why}


def changed(net, group, **fields):
    first, *rest = getattr(net, group)
    return net.replace(**{group: [replace(first, **fields), *rest]})


@pytest.mark.parametrize(("name", "margin"), [("sce47", 2.5474), ("sce56", 1.2425)])
def test_margins_of_the_sce_feeders(name, margin):
    net = opf.read(name)
    certificate = opf.certify(net)
    assert certificate.c1_holds and certificate.c1_failure is None
    assert round(certificate.c1_margin, 4) == margin
    assert "socp-m" in certificate.guaranteed
    assert opf.certify(net.replace(devices=())).c1_margin == math.inf


def test_c1_its_margin_and_its_pairs_follow_the_definition():
    seen = set()
    for seed in range(60):
        net = random_radial(seed, 14, solar_kw=500 * 1.6 ** (seed % 10))
        c = opf.certify(net)
        assert c.c1_holds == (not failing_pairs(net)) == (c.c1_margin > 1)
        assert c.c1_holds or c.c1_failure in failing_pairs(net)
        if c.c1_margin < math.inf:
            assert not failing_pairs(net, c.c1_margin * (1 - 1e-7))
            assert c.c1_limiting in failing_pairs(net, c.c1_margin * (1 + 1e-7))
        else:
            assert not failing_pairs(net, 1e9)
        assert c.c1_holds or not (c.guaranteed or c.c1_conditions)
        seen.add(c.c1_holds)
    assert seen == {True, False}


def chain(first, second, kw=0.0, kvar=0.0):
    return opf.Network(
        buses=[opf.Bus(name, 10) for name in "abc"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", first), opf.Line("bc", "b", "c", second)],
        devices=[opf.Generator("gen", "c", kw_max=kw, kvar_min=0, kvar_max=kvar)],
    )


def test_margin_in_closed_form():
    # A_ab u_bc = (r₂, x₂) − 2 P r₂ (r₁, x₁) / v, whose second entry is the first to reach zero.
    certificate = opf.certify(chain(1 + 4j, 2 + 1j, kw=1000), vmin=0.95)
    assert certificate.c1_margin == pytest.approx(0.95**2 * 0.01 / (2 * 0.02 * 0.04), rel=1e-9)
    assert certificate.c1_limiting == ("ab", "bc")


@pytest.mark.parametrize(
    ("net", "conditions"),
    [
        (chain(1 + 4j, 2 + 1j), (1, 3, 5)),
        (chain(1 + 2j, 2 + 4j, 9000, 9000), (2, 5)),
        (chain(1 + 4j, 2 + 1j, kvar=5000), (3, 5)),
        (chain(2 + 1j, 1 + 4j, kw=5000), (4, 5)),
        (chain(1 + 4j, 2 + 1j, 1000, 1000), (5,)),
        (chain(1 + 4j, 2 + 1j, 9000, 9000), ()),
    ],
)
def test_the_conditions_of_theorem_6_8(net, conditions):
    assert opf.certify(net).c1_conditions == conditions


def test_nothing_depends_on_direction_order_base_or_switches():
    net = random_radial(3, 12, solar_kw=3000)
    lines = [replace(b, from_bus=b.to_bus, to_bus=b.from_bus) for b in reversed(net.branches)]
    lines[0] = replace(lines[0], to_bus="extra")
    other = net.replace(buses=[opf.Bus("extra", 10), *net.buses[::-1]], branches=lines, base_mva=7)
    other = other.add(opf.Switch("s", "extra", net.branches[-1].from_bus))
    other = other.add(opf.Switch("tie", "3", "7", closed=False))
    a, b = opf.certify(net), opf.certify(other)
    assert a.c1_margin < math.inf and b.c1_margin == pytest.approx(a.c1_margin, rel=1e-9)
    assert (a.guaranteed, a.c1_limiting) == (b.guaranteed, b.c1_limiting)


BASE = random_radial(0)
RISING, FALLING = opf.PolynomialCost([0, 1]), opf.PolynomialCost([0, -1])
SPOILED = [
    ("radial", BASE.add(opf.Line("tie", "1", "7", 1 + 1j), opf.Line("tie2", "2", "7", 1 + 1j))),
    ("radial", BASE.add(replace(BASE.branches[0], name="twin"))),
    ("radial", BASE.add(opf.Source("second", "5"))),
    ("r and x above zero", changed(BASE, "branches", z_ohm=1j)),
    ("r and x above zero", changed(BASE, "branches", z_ohm=1 - 1j)),
    ("r and x above zero", changed(BASE, "sources", z_ohm=1j)),
    ("one source, at a fixed voltage", changed(BASE, "sources", adjustable=True)),
    (
        "lower voltage limits above zero",
        BASE.replace(buses=[replace(b, vmin=0) for b in BASE.buses]),
    ),
    ("no shunts", changed(BASE, "branches", y_siemens=1e-5j)),
    ("no shunts", BASE.add(opf.Shunt("reactor", "3", -1e-4j))),
    ("no taps", changed(BASE, "branches", ratio=0.98)),
    ("no line limits", changed(BASE, "branches", max_amps=500)),
    ("no line limits", changed(BASE, "branches", max_kva=5000)),
    ("no line limits", changed(BASE, "branches", angle_max_deg=20)),
    ("constant-power loads", changed(BASE, "loads", model=opf.LoadModel.exponential(2))),
    ("no floor on the source's power", changed(BASE, "sources", kw_min=2000)),
    ("no floor on the source's power", changed(BASE, "sources", kvar_min=900)),
    ("bounded injections", BASE.add(opf.Generator("endless", "4"))),
    (
        "branches are plain lines",
        two_bus().replace(branches=[opf.TwoPort("ab", "a", "b", [[1, -1], [-1, 1]])]),
    ),
    *(
        ("the source's cost rises with its power", changed(BASE, "sources", **fields))
        for fields in (
            {"cost": FALLING},
            {"cost": opf.PolynomialCost([5])},
            {"cost": opf.PolynomialCost([0, -4000, 1])},
            {"cost": opf.PiecewiseCost([(0, 0), (2000, 0), (3000, 9)])},
            {"cost": RISING, "kvar_cost": FALLING},
            {"cost": RISING, "z_ohm": 1 + 1j},
        )
    ),
]


@pytest.mark.parametrize(("premise", "net"), SPOILED)
def test_a_failed_premise_withholds_every_guarantee(premise, net):
    certificate = opf.certify(net, solve=False, samples=2)
    assert certificate.guaranteed == ()
    assert obstacles(certificate, "6.5")[premise] in certificate.summary
    assert "Guaranteed by" not in certificate.summary
    json.dumps(certificate.to_dict(), allow_nan=False)


@pytest.mark.parametrize(
    "net",
    [
        BASE,
        changed(BASE, "sources", kw_min=-1000, kw_max=5000, cost=opf.PolynomialCost([0, 3, 1e-3])),
        changed(BASE, "sources", z_ohm=1 + 1j),
        changed(BASE, "branches", shift_deg=30),
        changed(BASE, "devices", constant_kvar=False),
        BASE.add(opf.Bus("x", 10), opf.Bus("y", 10), opf.Source("own", "x")).add(
            opf.Line("xy", "x", "y", 1 + 1j), opf.Load("far", "y", 100)
        ),
        opf.Network(buses=[opf.Bus("a", 10)], sources=[opf.Source("grid", "a")]),
    ],
)
def test_what_the_proof_covers_keeps_the_guarantee(net):
    certificate = opf.certify(net, samples=2)
    assert certificate.guaranteed == ("socp", "socp-m")
    assert certificate.result.status == "optimal" and certificate.result.exact
    assert certificate.c2_holds and certificate.to_dict()["summary"]


def test_a_source_without_a_cost_guarantees_nothing_unless_loss_is_minimised():
    net = BASE.add(opf.Generator("paid", "2", kw_max=9, kvar_min=0, kvar_max=0, cost=RISING))
    assert opf.certify(net).guaranteed == ()
    assert opf.certify(net, objective="loss").guaranteed == ("socp", "socp-m")


def test_c2_fails_where_the_socp_is_inexact():
    paid = opf.Generator("gen", "b", kw_max=9000, kvar_min=0, kvar_max=0, cost=FALLING)
    net = changed(two_bus(devices=[paid]), "sources", cost=opf.PolynomialCost([0, 0.01]))
    certificate = opf.certify(net, vmax=1.03, samples=0)
    assert certificate.guaranteed == ("socp-m",)
    assert certificate.c2_holds is False and certificate.result.exact is False
    assert "inexact" in certificate.summary and certificate.modification_gap is None


def test_modification_gap():
    # On one line v̂ − v is |z|²ℓ, and the loss is r·ℓ.
    loss = opf.power_flow(two_bus()).loss_kw / 1000
    assert opf.certify(two_bus()).modification_gap == pytest.approx(loss * 0.002 / 0.02)
    a, b, c = (opf.certify(BASE, samples=20, seed=seed).modification_gap for seed in (1, 1, 2))
    assert a == b != c


def test_samples_reach_the_edge_of_a_rating_and_stay_within_it():
    def gap(*devices):
        return opf.certify(two_bus(kw=0, kvar=0, devices=devices), samples=300).modification_gap

    edge = (opf.Inverter("pv", "b", 1000, kw, kvar=-math.sqrt(1e6 - kw**2)) for kw in (0, 1000))
    most = max(opf.power_flow(two_bus(kw=0, kvar=0, devices=[d])).loss_kw for d in edge) / 1e4
    assert 0.9 * most < gap(opf.Inverter("pv", "b", 1000, 1000, curtailable=True)) <= most


def test_a_multiphase_feeder_has_no_guarantee_but_an_equivalent_and_a_verdict():
    net = opf.read("ieee13")
    certificate = opf.certify(net, loads="constant-power", samples=5)
    assert certificate.guaranteed == () and certificate.subject == "single-phase equivalent"
    assert certificate.c1_margin == opf.certify(to_single_phase(net)).c1_margin
    assert certificate.result.method == "bfm-sdp" and certificate.result.status == "optimal"
    assert "no theorem covers" in certificate.summary
    assert "single-phase equivalent" in certificate.summary
    assert opf.certify(opf.read("ieee37")).c1_margin == math.inf


def test_a_mesh_and_an_infeasible_network_get_answers():
    mesh = opf.certify(SPOILED[0][1])
    assert (mesh.c1_holds, mesh.c1_margin, mesh.c2_holds) == (None, None, None)
    assert mesh.result.objective is not None
    hopeless = opf.certify(two_bus(kw=30_000))
    assert hopeless.c1_holds and hopeless.result.status == "infeasible"
    assert hopeless.c2_holds is None and hopeless.modification_gap is None
    assert "infeasible" in hopeless.summary


DC = to_dc(two_bus(devices=[opf.Generator("gen", "b", kw_max=9000)]))


@pytest.mark.parametrize(
    ("net", "applies"),
    [
        (DC, {"7.5", "7.10"}),
        (changed(DC, "devices", kw_max=2000), {"7.4", "7.5", "7.10"}),
        (changed(DC, "devices", kw_max=None), {"7.5", "7.10"}),
        (changed(DC, "devices", kw_min=1000), {"7.10"}),
        (changed(DC, "sources", vm_pu=1.15), {"7.10"}),
        (changed(DC, "sources", cost=RISING), {"7.10"}),
        (changed(changed(DC, "sources", cost=RISING), "devices", cost=RISING), {"7.5", "7.10"}),
        (changed(DC, "branches", max_linear_kw=500), {"7.10"}),
        (changed(DC, "branches", max_amps=500), set()),
        (changed(DC, "devices", cost=RISING), set()),
        (DC.add(opf.Source("second", "b")), set()),
        (
            DC.add(opf.Bus("c", 10, vmax=1.05), opf.Line("bc", "b", "c", 1), opf.Load("l", "c", 9)),
            {"7.10"},
        ),
    ],
)
def test_dc_theorems(net, applies):
    certificate = opf.certify(net, solve=False, samples=2)
    assert {t.name for t in certificate.theorems if t.applies} == applies
    assert certificate.c1_holds is None
    json.dumps(certificate.to_dict(), allow_nan=False)


@pytest.mark.parametrize("options", [{"samples": -1}, {"seed": 0.5}, {"vmin": 2}, {"loads": "x"}])
def test_bad_options(options):
    with pytest.raises(opf.InputError, match=next(iter(options))):
        opf.certify(BASE, **options)


def test_command(tmp_path):
    def run(*arguments):
        return CliRunner().invoke(main, ["certify", "--samples", "5", *arguments])

    answer = json.loads(run("sce56", "--json").stdout)
    assert answer["c1_holds"] is True and round(answer["c1_margin"], 4) == 1.2425
    assert answer["result"]["status"] == "optimal" and answer["c2_holds"] is True
    answer = json.loads(run("ieee37", "--no-solve", "--json").stdout)
    assert answer["c1_holds"] is True and answer["c1_margin"] is None and answer["result"] is None
    assert "(for the single-phase equivalent)" in run("ieee37", "--no-solve").stdout
    low = run("sce56", "--vmin", "0.5", "--no-solve")
    assert low.exit_code == 0 and "C1 fails from" in low.stdout
    assert "Theorem 7.10" in run("sce56", "--dc", "--no-solve").stdout
    for bad in ([str(tmp_path / "absent.m")], ["sce56", "--vmin", "2"], ["ieee13", "--dc"]):
        assert run(*bad).exit_code == 2


def test_capability_curves_and_dc_lines_stand_in_the_way():
    net = two_bus()
    assert opf.certify(net).guaranteed
    curved = net.replace(sources=[replace(net.sources[0], pq_limits=[(-1, -1, -1600)])])
    assert "capability curve" in str(obstacles(opf.certify(curved), "6.2"))
    ends = {"kw_min": -90, "kw_max": 90, "kvar_min": 0, "kvar_max": 0}
    linked = net.add(opf.Generator("x", "a", **ends), opf.Generator("y", "b", dc_from="x", **ends))
    assert "DC line" in str(obstacles(opf.certify(linked), "6.5"))
    must_run = to_dc(net.add(opf.Generator("g", "b", kw_max=2e3, pq_limits=[(-1, 0, -1500)])))
    assert "capability curve" in str(obstacles(opf.certify(must_run), "7.5"))


JUMPER = BASE.add(
    opf.Bus("end", 10), opf.Line("jumper", "3", "end", 1e-5j), opf.Load("x", "end", 9)
)
SUBSTATION = BASE.replace(
    buses=[opf.Bus("high", 10), *BASE.buses],
    sources=[opf.Source("grid", "high")],
    branches=[opf.Line("substation", "high", "0", 0.5j), *BASE.branches],
)


@pytest.mark.parametrize(
    ("calls", "net"),
    [
        (["merge_switches"], JUMPER),
        (["ideal_source(bus='0')"], SUBSTATION),
        (["ideal_source"], changed(BASE, "sources", z_ohm=1j, adjustable=True)),
        (["shunts_to_loads"], changed(BASE, "branches", y_siemens=1e-4j)),
        (["nominal_taps"], changed(BASE, "branches", ratio=0.98)),
        (["drop_flow_limits"], changed(BASE, "sources", kw_min=2000)),
        (
            ["merge_switches", "constant_power", "drop_flow_limits"],
            changed(
                changed(JUMPER, "loads", model=opf.LoadModel.exponential(2)),
                "branches",
                max_kva=9e3,
            ),
        ),
    ],
)
def test_the_remedies_bring_the_guarantee_and_say_what_they_move(calls, net):
    certificate = opf.certify(net, solve=False, samples=0)
    assert [remedy.call for remedy in certificate.remedies] == calls
    for remedy in certificate.remedies:
        new = getattr(opf.transforms, remedy.transform)(net, **remedy.arguments)
        before, after = opf.power_flow(net), opf.power_flow(net := new)
        moved = after.buses.set_index("bus").vm_pu - before.buses.set_index("bus").vm_pu
        assert remedy.voltage_change_pu == pytest.approx(moved.abs().max())
        assert remedy.loss_change_kw == pytest.approx(after.loss_kw - before.loss_kw)
        assert remedy.call in certificate.summary
    simplified = opf.certify(net, samples=0)
    assert certificate.guaranteed == () and simplified.remedies == ()
    assert simplified.guaranteed == remedy.guaranteed == ("socp", "socp-m")
    assert simplified.result.exact


def test_a_shunt_as_a_load_draws_what_it_did_at_one_per_unit():
    net = two_bus(z=1e-3 + 1e-3j, y_siemens=4e-3j).add(opf.Shunt("heater", "b", 1e-3 + 2e-3j))
    flows = (opf.power_flow(each).sources for each in (net, opf.transforms.shunts_to_loads(net)))
    before, after = ((flow.kw[0], flow.kvar[0]) for flow in flows)
    assert after == pytest.approx(before, rel=1e-3)


@pytest.mark.parametrize("net", [SPOILED[0][1], changed(BASE, "branches", z_ohm=1 - 1j)])
def test_no_remedy_is_offered_for_a_loop_or_a_series_capacitor(net):
    assert opf.certify(net).remedies == ()


def test_the_command_leads_with_the_verdict_and_can_simplify():
    def run(*words):
        return CliRunner().invoke(main, ["certify", "ieee13", "--samples", "2", *words]).stdout

    text = run()
    sentences = [part for part in " ".join(text.split()).split(". ") if len(part) > 20]
    assert text.startswith("Guaranteed  nothing") and len(set(sentences)) == len(sentences)
    answer = json.loads(run("--simplify", "--json", "--no-solve"))
    assert [step["transform"] for step in answer["applied"]] == ["to_single_phase", "nominal_taps"]
    assert "socp-m" in answer["guaranteed"] and answer["remedies"] == []
