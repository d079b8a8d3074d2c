"""The transforms, against power flows on the networks that they came from."""

from dataclasses import replace

import numpy as np
import pytest
from networks import random_multiphase, two_bus

import opfrelax as opf
from opfrelax import transforms

IEEE = ["ieee13", "ieee34", "ieee37", "ieee123"]
THREE = (1, 2, 3)


def voltages(net, **options):
    return opf.power_flow(net, **options).buses.set_index(["bus", "phase"]).vm_pu


def assert_same_voltages(changed, original, within=1e-8):
    assert (changed - original[changed.index]).abs().max() < within


def balanced(*branches, kv=12.0):
    return opf.Network(
        buses=[opf.Bus("a", 12.0, phases=THREE), opf.Bus("b", kv, phases=THREE)],
        sources=[opf.Source("grid", "a")],
        branches=branches,
        loads=[opf.Load("load", "b", 400, 150)],
    )


def transformer(name="t", connections=("wye", "wye"), tap=1.0):
    first, second = connections
    windings = [
        opf.Winding("a", 12.0, connection=first, r_percent=0.5),
        opf.Winding("b", 0.48, connection=second, r_percent=0.6, tap=tap),
    ]
    return opf.Transformer(name, windings, 750, 5.0, antifloat_ppm=1e-3)


@pytest.mark.parametrize("name", transforms.__all__)
def test_each_adds_a_note_and_can_be_repeated(name):
    transform, net = getattr(transforms, name), opf.read("sce47")
    once = transform(net)
    assert once.notes[: len(net.notes)] == net.notes and len(once.notes) > len(net.notes)
    assert_same_voltages(voltages(transform(once)), voltages(once))


@pytest.mark.parametrize(("name", "buses"), [("sce47", 42), ("ieee13", 15), ("ieee123", 124)])
def test_merging_switches_keeps_the_power_flow(name, buses):
    net = opf.read(name)
    merged = transforms.merge_switches(net)
    assert len(merged.buses) == buses
    assert_same_voltages(voltages(merged), voltages(net), 1e-6)


def test_merging_keeps_the_source_bus_the_tightest_limits_and_the_phases():
    net = opf.Network(
        buses=[
            opf.Bus("one", 4.16, phases=(2,), vmin=0.97),
            opf.Bus("head", 4.16, phases=THREE, vmax=1.2),
            opf.Bus("far", 4.16, phases=(2,)),
        ],
        sources=[opf.Source("grid", "head")],
        branches=[
            opf.Switch("closed", "head", "one"),
            opf.Switch("open", "head", "far", closed=False),
            opf.Line("line", "one", "far", 1 + 1j),
        ],
        loads=[opf.Load("near", "one", 10), opf.Load("load", "far", 50)],
    )
    merged = transforms.merge_switches(net)
    assert [(b.name, b.vmin, b.vmax) for b in merged.buses[:-1]] == [("head", 0.97, 1.1)]
    assert [b.name for b in merged.branches] == ["line"] and merged.loads[0].phases == (2,)
    assert_same_voltages(voltages(merged), voltages(net))


def test_a_switch_on_some_phases_or_across_them_stays():
    partial = balanced(
        opf.Switch("s", "a", "b", to_nodes=(1,)), opf.Line("l", "a", "b", 1j, to_nodes=(2, 3))
    )
    crossed = balanced(opf.Switch("s", "a", "b", from_nodes=THREE, to_nodes=(2, 3, 1)))
    for net in (partial, crossed):
        assert transforms.merge_switches(net).branches == net.branches


@pytest.mark.parametrize("connections", [("wye", "wye"), ("delta", "wye"), ("delta", "delta")])
def test_a_transformer_under_balanced_load_is_a_line(connections):
    net = balanced(transformer(connections=connections, tap=1.025), kv=0.48)
    net = net.replace(loads=[replace(net.loads[0], connection="delta")])
    for transform in (transforms.transformers_to_lines, transforms.to_single_phase):
        changed = transform(net)
        assert isinstance(changed.branches[0], opf.Line)
        assert_same_voltages(voltages(changed), voltages(net), 1e-6)


def test_a_bank_of_centre_taps_has_an_equivalent_but_no_lines():
    def service(k):
        legs = [opf.Winding(f"s{k}", 0.12, nodes=(1,), r_percent=1.2)]
        legs.append(opf.Winding(f"s{k}", 0.12, nodes=(0,), neutral=2, r_percent=1.2))
        primary = opf.Winding("a", 7.2, nodes=(k,), r_percent=0.6)
        return opf.Transformer(f"t{k}", [primary, *legs], 50, (2.04, 2.04, 1.36))

    net = opf.Network(
        buses=[
            opf.Bus("a", 7.2 * 3**0.5, phases=THREE),
            opf.Bus("s1", 0.12 * 3**0.5, phases=(1, 2)),
        ],
        sources=[opf.Source("grid", "a")],
        branches=[service(1)],
        loads=[opf.Load("house", "s1", 40, 10)],
    )
    assert transforms.transformers_to_lines(net).branches == net.branches
    # The equivalent has three legs where there were two, so it takes half as much load again.
    heavier = net.replace(loads=[opf.Load("house", "s1", 60, 15)])
    assert_same_voltages(voltages(transforms.to_single_phase(heavier)), voltages(net), 1e-6)


def test_constant_power_is_the_option_of_that_name():
    net = random_multiphase(2, 8, models=[opf.LoadModel.exponential(1.3)], delta=True)
    changed = transforms.constant_power(net)
    assert any(load.connection == "delta" for load in net.loads)
    assert all(load.connection == "wye" for load in changed.loads)
    assert_same_voltages(voltages(changed), voltages(net, loads="constant-power"))


@pytest.mark.parametrize("name", IEEE)
def test_simplify(name):
    net = opf.read(name)
    simple = transforms.simplify(net)
    assert {type(b) for b in simple.branches} == {opf.Line, opf.Regulator}
    assert {(s.connection, s.model) for s in simple.loads} == {("wye", opf.LoadModel())}
    assert sum(s.kw for s in simple.loads) == pytest.approx(sum(s.kw for s in net.loads))
    found = voltages(simple)
    for regulator in (b for b in simple.branches if isinstance(b, opf.Regulator)):
        assert found[regulator.to_bus].to_numpy() == pytest.approx(net.sources[0].vm_pu, abs=1e-8)


def test_the_equivalent_of_a_balanced_feeder_is_exact():
    z = (1 + 2j) * np.eye(3) + (0.4 + 0.9j)
    lines = opf.Line("l", "a", "b", z), opf.Line("twin", "b", "a", 2 * z)
    net = balanced(*lines).add(opf.Capacitor("cap", "b", 90, constant_kvar=True))
    equivalent = transforms.to_single_phase(net, impedance="positive-sequence")
    assert_same_voltages(voltages(equivalent), voltages(net))
    assert transforms.to_single_phase(net).branches[0].z_ohm == pytest.approx((1.4 + 2.9j) / 1.5)


def test_the_equivalent_draws_a_shunt_as_load():
    net = balanced(opf.Line("l", "a", "b", 1 + 1j)).add(opf.Shunt("reactor", "b", -1e-3j))
    assert transforms.to_single_phase(net).loads[-1].kvar == pytest.approx(144)


@pytest.mark.parametrize("name", IEEE)
def test_equivalents_of_the_ieee_feeders(name):
    net = opf.read(name)
    equivalent = transforms.to_single_phase(net)
    assert equivalent.kind == "single-phase"
    assert len(equivalent.branches) == len(equivalent.buses) - 1
    assert sum(s.kw for s in equivalent.loads) == sum(s.kw for s in net.loads)
    assert {b.taps for b in equivalent.branches if isinstance(b, opf.Regulator)} == {1.08}


def test_regulator_gains():
    net = opf.read("ieee13")
    found = voltages(transforms.fix_regulators(net, 1.03))
    assert (found["rg60"] / found["650"]).to_numpy() == pytest.approx(1.03)
    found = voltages(transforms.to_single_phase(net, regulator_gain=None))
    assert found["rg60", 1] / found["650", 1] == pytest.approx(1 + 0.00625 * (9 + 6 + 9) / 3)


def test_moving_the_source():
    net = transforms.ideal_source(opf.read("ieee13"), "671", 1.02)
    assert {b.name for b in net.buses} == {"671", "680", "684", "611", "652", "692", "675"}
    assert voltages(net)["671"].to_numpy() == pytest.approx(1.02)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: transforms.simplify(1.3), "cannot read a float"),
        (lambda: transforms.ideal_source(two_bus(), "z"), "no bus 'z'"),
        (lambda: transforms.ideal_source(two_bus(), vm_pu=0), "vm_pu"),
        (lambda: transforms.fix_regulators(two_bus(), -1), "gain"),
        (lambda: transforms.to_single_phase(two_bus(), impedance="zero"), "impedance"),
        (lambda: transforms.to_single_phase(transforms.to_dc(two_bus())), "DC network"),
    ],
)
def test_bad_input(call, message):
    with pytest.raises(opf.InputError, match=message):
        call()


def with_dc_line(net):
    ends = {"kvar_min": 0, "kvar_max": 0}
    return net.add(
        opf.Generator("out", "a", kw=-100, kw_min=-300, kw_max=0, **ends),
        opf.Generator("in", "b", kw=97, kw_max=300, dc_from="out", dc_loss_percent=3, **ends),
    )


def test_the_dc_reduction_keeps_ratings_and_dc_lines_and_drops_what_is_reactive():
    devices = [
        opf.Inverter("pv", "b", 90, 50, kvar_min=-20, kvar_max=20),
        opf.Generator("g", "b", kw_max=80, pq_limits=[(1, 1, 10), (1, 0, 60)]),
    ]
    ac = with_dc_line(two_bus(devices=devices, rated_amps=70, from_amps_ratio=2))
    dc = transforms.to_dc(ac)
    assert (dc.branches[0].rated_amps, dc.branches[0].from_amps_ratio) == (70 * 3**0.5, 2)
    kw = opf.solve(dc).devices.set_index("device").kw
    assert kw.to_dict() == pytest.approx({"pv": 50, "g": 60, "out": -300, "in": 291}, abs=1e-2)


def test_a_source_cannot_move_past_one_end_of_a_dc_line():
    with pytest.raises(opf.InputError, match="DC line from 'out' to 'in' bypasses"):
        transforms.ideal_source(with_dc_line(two_bus()), "b")


def test_sources_that_are_not_a_voltage_to_ground():
    net = random_multiphase(1, buses=4)
    current = opf.Source("i", "2", amps=3.0)
    floating = replace(net.sources[0], grounded=False)
    ideal = transforms.ideal_source(net.replace(sources=[current, floating]))
    assert ideal.sources[0].ideal and ideal.sources[1] == current
    assert "now grounded" in ideal.notes[-1]
    with pytest.raises(opf.InputError, match="'i' is a current source"):
        transforms.to_single_phase(ideal)
    across = replace(net.sources[0], phases=(1,), returns=(2,), z_ohm=1j, phase_angles_deg=None)
    with pytest.raises(opf.InputError, match="between phases"):
        transforms.ideal_source(net.replace(sources=[across]))


def test_a_transformer_keeps_its_tap_range_as_a_line():
    windings = [opf.Winding("b", 10, r_percent=0.6), opf.Winding("c", 0.4, tap=1.025)]
    unit = opf.Transformer("t", windings, 630, 5.0, tap_range=(0.95, 1.1, 6))
    net = two_bus().add(opf.Bus("c", 0.4), unit, opf.Load("shop", "c", 300, 90))
    before, after = (
        opf.solve(own, discrete="taps", vmin=0.94, vmax=1.02)
        for own in (net, transforms.transformers_to_lines(net))
    )
    assert after.objective == pytest.approx(before.objective, rel=1e-7)
    assert after.feasible and len(after.taps) == 1
