"""The reference throughout is pandapower's own power flow."""

import copy
import json
import random
import subprocess
import sys
from functools import cache

import numpy as np
import pandas as pd
import pytest

import opfrelax as opf

pp = pytest.importorskip("pandapower")
pn = pytest.importorskip("pandapower.networks")
pytestmark = pytest.mark.filterwarnings(
    "ignore:::pandapower", "ignore::FutureWarning", "ignore::DeprecationWarning"
)

NETS = {
    "cigre_mv": lambda: pn.create_cigre_network_mv("all"),
    "cigre_lv": pn.create_cigre_network_lv,
    "oberrhein": pn.mv_oberrhein,
    "case33bw": pn.case33bw,
    "multivoltage": pn.example_multivoltage,
    "case89pegase": pn.case89pegase,
}
CABLE = "NA2XS2Y 1x95 RM/25 12/20 kV"


def build_small():
    """110 kV bus 0, a transformer to 20 kV bus 1, and cables on to buses 2 and 3."""
    net = pp.create_empty_network()
    pp.create_buses(net, 4, [110, 20, 20, 20])
    pp.create_ext_grid(net, 0, vm_pu=1.02, va_degree=10)
    pp.create_transformer(net, 0, 1, "25 MVA 110/20 kV")
    pp.create_line(net, 1, 2, 4.0, CABLE, name="first")
    pp.create_line(net, 2, 3, 3.0, CABLE)
    pp.create_load(net, 2, 1.5, 0.5)
    pp.create_load(net, 3, 2.0, 0.8)
    return net


@cache
def _built(name):
    return NETS.get(name, build_small)()


def fresh(name="small"):
    return copy.deepcopy(_built(name))


def run(net):
    pp.runpp(net, tolerance_mva=1e-10 * max(net.sn_mva, 10), max_iteration=50, numba=False)
    return net


def loss_kw(net):
    tables = ("res_line", "res_trafo", "res_trafo3w", "res_impedance")
    return 1e3 * sum(net[table].pl_mw.sum() for table in tables)


def voltage_error(flow, net):
    ours, theirs = flow.buses.set_index("bus"), net.res_bus.dropna(subset="vm_pu")
    assert {bus for bus in ours.index if bus.isdigit()} == set(theirs.index.astype(str))
    ours = ours.loc[theirs.index.astype(str)]
    phasors = [
        table.vm_pu.to_numpy() * np.exp(1j * np.radians(table[angle].to_numpy()))
        for table, angle in ((ours, "va_deg"), (theirs, "va_degree"))
    ]
    return abs(phasors[0] - phasors[1]).max()


def edit(net, table, index=0, **cells):
    for column, value in cells.items():
        if column not in net[table]:
            net[table][column] = value
        net[table].at[index, column] = value


@pytest.mark.parametrize("name", NETS)
def test_power_flow_matches_on_its_own_nets(name):
    net = fresh(name)
    flow = opf.power_flow(opf.read(net))
    assert voltage_error(flow, run(net)) < 1e-8
    if name != "multivoltage":  # pandapower does not count its xwards' losses
        assert flow.loss_kw == pytest.approx(loss_kw(net), rel=1e-7)


def three_windings(net, **cells):
    mv, lv = pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 0, mv, lv, "63/25/38 MVA 110/20/10 kV")
    pp.create_loads(net, [mv, lv], [9.0, 14.0], [2.0, 5.0])
    shifts = {"shift_mv_degree": 150.0, "shift_lv_degree": 30.0, "vk_mv_percent": 8.0}
    edit(net, "trafo3w", **{"tap_pos": 4} | shifts | cells)


def tap_table(net):
    net["trafo_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [0, 1], "voltage_ratio": [1, 1.03], "angle_deg": [0, 2.0]}
    ).assign(vk_percent=[12, 13.0], vkr_percent=[0.3, 0.4])
    edit(net, "trafo", tap_dependency_table=True, id_characteristic_table=0, tap_pos=1)


def shunt_table(net):
    net["shunt_characteristic_table"] = pd.DataFrame(
        {"id_characteristic": 0, "step": [1, 2], "q_mvar": [-0.3, -1.1], "p_mw": [0.001, 0.004]}
    )
    pp.create_shunt(net, 3, 9, step=2, step_dependency_table=True, id_characteristic_table=0)


def joined_bus(net, kv=20, **switch):
    bus = pp.create_bus(net, kv)
    pp.create_switch(net, 3, bus, "b", **switch)
    pp.create_load(net, bus, 0.4, 0.1)
    return bus


def open_tie(net):
    pp.create_switch(net, 3, pp.create_line(net, 1, 3, 9.0, CABLE), "l", closed=False)


CHANGES = {
    "tap on the high side": lambda n: edit(n, "trafo", tap_pos=-4),
    "tap on the low side": lambda n: edit(n, "trafo", tap_pos=3, tap_side="lv"),
    "tap at an angle": lambda n: edit(n, "trafo", tap_pos=5, tap_step_degree=60.0, tap_side="lv"),
    "tap without a changer": lambda n: edit(n, "trafo", tap_pos=5, tap_changer_type=None),
    "ideal shifter": lambda n: edit(n, "trafo", tap_pos=5, tap_changer_type="Ideal"),
    "second tap": lambda n: edit(
        n, "trafo", tap2_pos=2, tap2_neutral=0, tap2_side="lv", tap2_step_percent=1.0,
        tap2_step_degree=0.0, tap2_changer_type="Ratio",
    ),
    "tap table": tap_table,
    "heavy core": lambda n: edit(n, "trafo", i0_percent=5.0, pfe_kw=300.0, parallel=2, vn_lv_kv=21),
    "uneven leakage": lambda n: edit(
        n, "trafo", i0_percent=5.0, leakage_resistance_ratio_hv=0.2, leakage_reactance_ratio_hv=0.9
    ),
    "pi model": lambda n: (
        edit(n, "trafo", i0_percent=5.0), pp.set_user_pf_options(n, trafo_model="pi")
    ),
    "no angles": lambda n: pp.set_user_pf_options(n, calculate_voltage_angles=False),
    "warm lines": lambda n: (
        edit(n, "line", temperature_degree_celsius=80.0, alpha=0.0039),
        pp.set_user_pf_options(n, consider_line_temperature=True),
    ),
    "three windings": three_windings,
    "three windings, low tap": lambda n: three_windings(n, tap_side="lv", loss_side="mv"),
    "three windings, star tap": lambda n: three_windings(
        n, tap_side="mv", tap_at_star_point=True, tap_step_degree=20.0
    ),
    "three windings, star tap without an angle": lambda n: three_windings(
        n, tap_at_star_point=True, tap_step_degree=np.nan
    ),
    "three windings, one open": lambda n: (
        three_windings(n), pp.create_switch(n, 4, 0, "t3", closed=False)
    ),
    "parallel lines": lambda n: edit(n, "line", parallel=3, g_us_per_km=4.0),
    "line between unequal bases": lambda n: edit(n, "bus", 3, vn_kv=21.0),
    "open tie": open_tie,
    "open tie, neglected": lambda n: (
        open_tie(n), pp.set_user_pf_options(n, neglect_open_switch_branches=True)
    ),
    "open transformer": lambda n: pp.create_switch(
        n, 1, pp.create_transformer(n, 0, 1, "40 MVA 110/20 kV"), "t", closed=False
    ),
    "bus out of service": lambda n: edit(n, "bus", 3, in_service=False),
    "island": lambda n: edit(n, "line", 1, in_service=False),
    "closed switch": joined_bus,
    "closed switch between unequal bases": lambda n: joined_bus(n, 21),
    "open switch": lambda n: joined_bus(n, closed=False),
    "switch with impedance": lambda n: joined_bus(n, z_ohm=2.0),
    "loop of switches": lambda n: pp.create_switch(n, joined_bus(n), 3, "b"),
    "impedance": lambda n: pp.create_impedance(n, 1, 3, 0.02, 0.05, 10, bf_pu=0.01, bt_pu=0.01),
    "one-way impedance": lambda n: pp.create_impedance(
        n, 1, 3, 0.02, 0.05, 10, rtf_pu=0.021, xtf_pu=0.052, gf_pu=0.002, gt_pu=0.0
    ),
    "shunt": lambda n: pp.create_shunt(n, 3, -0.4, 0.01, vn_kv=21, step=2, max_step=3),
    "shunt table": shunt_table,
    "ward": lambda n: pp.create_ward(n, 3, 0.3, 0.1, 0.2, -0.4),
    "xward": lambda n: pp.create_xward(n, 3, 0.3, 0.1, 0.2, -0.4, 1.0, 9.0, 1.01),
    "motor": lambda n: pp.create_motor(n, 3, 0.5, 0.85, 92, loading_percent=80, scaling=0.9),
    "storage": lambda n: pp.create_storage(n, 3, 0.7, 2, q_mvar=-0.2, scaling=0.5),
    "sgen": lambda n: pp.create_sgen(n, 3, 0.7, 0.2, scaling=0.5),
    "asymmetric": lambda n: (
        pp.create_asymmetric_load(n, 3, 0.1, 0.2, q_c_mvar=0.1),
        pp.create_asymmetric_sgen(n, 2, 0.3)
    ),
    "gen": lambda n: pp.create_gen(n, 3, 1.0, 1.0, scaling=0.6),
    "gens on joined buses": lambda n: pp.create_gens(n, [3, joined_bus(n)], [1.0, 0.5], 1.0),
    "gen at the slack": lambda n: pp.create_gen(n, 0, 1.0, 1.02),
    "dc line": lambda n: pp.create_dcline(n, 0, 3, 1.5, 2.0, 0.01, 1.02, 1.0),
    "dc line, backward": lambda n: pp.create_dcline(n, 3, 1, -0.5, 2.0, 0.01, 1.0, 1.01),
    "dc line, idle": lambda n: pp.create_dcline(n, 0, 3, 0, 2.0, 0.01, 1.02, 1.0),
    "dc line to an island": lambda n: pp.create_dcline(
        n, 3, pp.create_bus(n, 20), 0.5, 2.0, 0.01, 1.0, 1.0
    ),
    "slack gen": lambda n: (
        edit(n, "ext_grid", in_service=False), pp.create_gen(n, 0, 0, 1.01, slack=True)
    ),
    "two grids on a bus": lambda n: pp.create_ext_grid(n, 0, 1.02, 10),
    "voltage dependence": lambda n: edit(
        n, "load", const_z_p_percent=30.0, const_i_p_percent=50.0, const_z_q_percent=100.0
    ),
    "scaled and idle loads": lambda n: (
        edit(n, "load", scaling=0.3), edit(n, "load", 1, in_service=False)
    ),
}  # fmt: skip


@pytest.mark.parametrize("change", CHANGES)
def test_each_element_matches(change):
    net = fresh()
    CHANGES[change](net)
    assert voltage_error(opf.power_flow(opf.read(net)), run(net)) < 1e-9


def test_loads_of_one_bus_keep_their_own_models_and_say_so():
    net = fresh()
    edit(net, "load", const_z_p_percent=100.0)
    pp.create_sgen(net, 2, 1.0)
    assert any("bus 2" in note and "mean" in note for note in opf.read(net).notes)


REFUSED = {
    "svc 0": lambda n: pp.create_svc(n, 3, 1, -10, 1, 140),
    "ssc 0": lambda n: pp.create_ssc(n, 3, 0, 5),
    "tcsc 0": lambda n: pp.create_tcsc(n, 1, 3, 1, -10, 1, 140),
    "flywheel 0": lambda n: n.update(flywheel=pd.DataFrame({"bus": [1], "in_service": [True]})),
    "distributed_slack": lambda n: pp.set_user_pf_options(n, distributed_slack=True),
    r"line 0 \('first'\), to_bus: there is no bus 9": lambda n: edit(n, "line", to_bus=9),
    "line 1, r_ohm_per_km: is missing": lambda n: edit(n, "line", 1, r_ohm_per_km=np.nan),
    "trafo 0, vkr_percent": lambda n: edit(n, "trafo", vkr_percent=50.0),
    "trafo 0, tap_pos.*no step 5": lambda n: (tap_table(n), edit(n, "trafo", tap_pos=5)),
    "gen 0, vm_pu: differs": lambda n: pp.create_gen(n, 0, 1.0, 1.05),
    "no ext_grid": lambda n: edit(n, "ext_grid", in_service=False),
}


@pytest.mark.parametrize("message", REFUSED)
def test_refusals_name_the_element(message):
    net = fresh()
    REFUSED[message](net)
    with pytest.raises(opf.InputError, match=message):
        opf.read(net)


def market():
    net = fresh()
    q = {"min_q_mvar": -0.5, "max_q_mvar": 0.5, "controllable": True}
    pp.create_sgen(net, 3, 1.0, scaling=0.5, min_p_mw=0, max_p_mw=3, **q)
    pp.create_storage(net, 2, 0.2, 5, min_p_mw=-0.4, max_p_mw=1, **q)
    pp.create_load(net, 3, 0.1, min_p_mw=0.1, max_p_mw=0.9, **q)
    pp.create_gen(net, 2, 0.3, 1.0, min_p_mw=0, max_p_mw=2, **q)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, 0, "sgen", 30, cp2_eur_per_mw2=6, cp0_eur=2)
    pp.create_poly_cost(net, 0, "storage", -20)
    pp.create_poly_cost(net, 2, "load", -80)
    pp.create_poly_cost(net, 0, "gen", 70)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.9, 1.1
    return net


def cost_of(net):
    return sum(
        np.polyval(
            [row.cp2_eur_per_mw2, row.cp1_eur_per_mw, row.cp0_eur],
            net[f"res_{row.et}"].p_mw[row.element],
        )
        for row in net.poly_cost.itertuples()
    )


def with_free_kvar(name):
    net = fresh(name)
    if net.sgen.empty:
        pp.create_sgens(net, net.load.bus.iloc[-2:], net.load.p_mw.iloc[-2:].to_numpy())
    net.sgen["controllable"] = True
    net.sgen["min_p_mw"] = net.sgen["max_p_mw"] = net.sgen.p_mw * net.sgen.scaling
    net.sgen["min_q_mvar"], net.sgen["max_q_mvar"] = -0.4 * net.sgen.p_mw, 0.4 * net.sgen.p_mw
    return net


@pytest.mark.parametrize("name", ["cigre_mv", "cigre_lv", "oberrhein", "case33bw"])
def test_set_points_written_back_give_our_loss(name):
    net = with_free_kvar(name)
    result = opf.solve(opf.read(net), objective="loss", vmin=0.85)
    checked = run(opf.to_pandapower(result, net))
    assert result.status == "optimal"
    assert loss_kw(checked) == pytest.approx(result.objective, rel=1e-7)
    assert voltage_error(result, checked) < 1e-8
    assert result.objective < 0.9999 * loss_kw(run(net))


def test_set_points_written_back_give_our_cost():
    net = market()
    before = pp.to_json(net)
    result = opf.solve(opf.read(net))
    checked = run(opf.to_pandapower(result, net))
    assert pp.to_json(net) == before
    assert cost_of(checked) == pytest.approx(result.objective, rel=1e-7)
    # The load is worth more than power costs, and the storage's energy less.
    assert checked.res_load.p_mw[2] == pytest.approx(0.9, abs=1e-5)
    assert checked.res_storage.p_mw[0] == pytest.approx(-0.4, abs=1e-5)
    # At its default tolerances, runopp stops at a point that breaks the power flow a little.
    tight = dict.fromkeys(
        ("PDIPM_GRADTOL", "PDIPM_COMPTOL", "PDIPM_COSTTOL", "OPF_VIOLATION"), 1e-10
    )
    pp.runopp(net, init="pf", numba=False, **tight)
    assert result.status == "optimal"
    assert result.lower_bound <= net.res_cost == pytest.approx(result.objective, rel=1e-8)


def test_piecewise_costs_are_in_each_tables_own_sign():
    net = market()
    net.poly_cost = net.poly_cost.iloc[:1]
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 10], [1, 3, 90]])
    pp.create_pwl_cost(net, 2, "load", [[0.1, 0.5, -90], [0.5, 0.9, -10]])
    checked = run(opf.to_pandapower(opf.solve(opf.read(net)), net))
    assert checked.res_sgen.p_mw[0] == pytest.approx(1.0, abs=1e-4)
    assert checked.res_load.p_mw[2] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(("table", "percent"), [("line", 20.0), ("trafo", 8.0)])
def test_a_binding_limit_is_pandapowers_loading(table, percent):
    net = market()
    net.poly_cost.loc[1, "cp1_eur_per_mw"] = 100
    edit(net, "trafo", tap_pos=3)
    edit(net, table, max_loading_percent=percent, df=0.9)
    checked = run(opf.to_pandapower(opf.solve(opf.read(net)), net))
    assert checked[f"res_{table}"].loading_percent[0] == pytest.approx(percent, abs=1e-4)


def test_an_added_device_becomes_an_sgen():
    net = run(fresh())
    result = opf.solve(opf.read(net).add(opf.Inverter("pv", "3", 900, 500)))
    changed = opf.to_pandapower(result, net)
    assert list(changed.sgen.name) == ["pv"]
    assert changed.res_sgen.p_mw[0] == pytest.approx(0.5)
    assert loss_kw(run(changed)) == pytest.approx(result.objective, rel=1e-7)


def test_only_a_confirmed_result_of_the_same_net_is_written_back():
    net = fresh()
    with pytest.raises(opf.InputError, match="not of this net"):
        opf.to_pandapower(opf.power_flow(opf.read("sce56")), net)
    with pytest.raises(opf.InputError, match="no set-points"):
        opf.to_pandapower(opf.solve(opf.read(net), vmin=1.09), net)


@pytest.fixture
def saved(tmp_path):
    def save(document):
        path = tmp_path / "net.json"
        path.write_text(document if isinstance(document, str) else json.dumps(document))
        return path

    return save


def test_json_gives_the_network_of_the_live_net(saved):
    net = fresh("oberrhein")
    live, read = opf.read(net), opf.read(saved(pp.to_json(net)))
    assert [bus.xy for bus in read.buses] == [bus.xy for bus in live.buses]
    assert read.buses[0].xy == tuple(json.loads(net.bus.geo.iloc[0])["coordinates"])
    assert read.branches[0].length_km == pytest.approx(net.line.length_km.iloc[0])
    assert voltage_error(opf.power_flow(read), run(net)) < 1e-8


def test_json_of_version_2_is_read(saved):
    net = fresh()
    edit(net, "trafo", tap_pos=3)
    edit(net, "load", const_z_p_percent=40.0, const_z_q_percent=40.0)
    old = copy.deepcopy(net)
    old.trafo = old.trafo.drop(columns="tap_changer_type").assign(tap_phase_shifter=False)
    old.load = old.load.filter(regex="^(?!const)").assign(const_z_percent=[40.0, 0.0])
    old["bus_geodata"] = pd.DataFrame({"x": [1.0], "y": [2.0]})
    read = opf.read(saved(pp.to_json(old)))
    assert read.buses[0].xy == (1, 2)
    assert voltage_error(opf.power_flow(read), run(net)) < 1e-9


def test_json_imports_nothing_that_it_names(saved, tmp_path):
    (tmp_path / "planted.py").write_text("raise SystemExit('imported')")
    document = json.loads(pp.to_json(fresh()))
    planted = {"_module": "planted", "_class": "Thing", "_object": "{}"}
    document["_object"] |= {"extra": planted, "name": planted}
    document["_object"]["bus"]["_module"] = "planted"
    code = "import sys, opfrelax; opfrelax.read('net.json'); assert 'pandapower' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], cwd=saved(document).parent, check=True)


def test_a_pickle_is_refused(tmp_path):
    (tmp_path / "net.p").write_bytes(b"\x80\x04N.")
    with pytest.raises(opf.InputError, match="pickle"):
        opf.read(tmp_path / "net.p")


def test_any_damage_gives_a_network_or_an_input_error(saved):
    net = market()
    for change in (three_windings, tap_table, open_tie, shunt_table):
        change(net)
    for name in ("xward", "motor", "one-way impedance", "switch with impedance", "dc line, idle"):
        CHANGES[name](net)
    edit(net, "sgen", reactive_capability_curve=True, id_q_capability_characteristic=0)
    net["q_capability_curve_table"] = pd.DataFrame(
        {"id_q_capability_curve": 0, "p_mw": [0, 3], "q_min_mvar": -1, "q_max_mvar": [1, 0.2]}
    )
    pp.create_pwl_cost(net, 0, "sgen", [[0, 1, 10]], power_type="q", check=False)
    entries = json.loads(pp.to_json(net))["_object"]
    entries = {k: v for k, v in entries.items() if "[]}" not in str(v) and k != "std_types"}
    tables = [k for k, v in entries.items() if isinstance(v, dict) and "orient" in v]
    odd = [None, 0, -1, 1, 2.5, -100, 1e308, 1e-300, 10**400, "", "hv", True, [], [[1, 2]], {}]
    rng, outcomes = random.Random(0), set()
    for _ in range(600):
        damaged, table = dict(entries), rng.choice(tables)
        content = json.loads(entries[table]["_object"])
        for _ in range(rng.randint(1, 3)):
            target = rng.choice([*content["data"] * 6, content["index"], content["columns"]])
            target[rng.randrange(len(target))] = rng.choice(odd)
        damaged[table] = entries[table] | {"_object": json.dumps(content)}
        if rng.random() < 0.1:
            damaged[rng.choice(list(entries))] = rng.choice(odd)
        try:
            document = {"_class": "pandapowerNet", "_object": damaged}
            outcomes.add(type(opf.read(saved(document))))
        except opf.InputError as error:
            assert "net.json" in str(error)
            outcomes.add(opf.InputError)
    assert outcomes == {opf.Network, opf.InputError}


@pytest.mark.parametrize("step", [{"tap_step_percent": 1.5}, {"tap_step_degree": 2.0}])
def test_a_three_winding_tap_of_version_2_acts(step, tmp_path):
    net = fresh()
    pp.create_buses(net, 2, [20, 10])
    pp.create_transformer3w(net, 0, 4, 5, "63/25/38 MVA 110/20/10 kV", tap_pos=-3)
    edit(net, "trafo3w", **({"tap_step_percent": np.nan} | step))
    net.trafo3w = net.trafo3w.drop(columns="tap_changer_type")
    net.version = net.format_version = "2.14.0"
    pp.to_json(net, path := str(tmp_path / "old.json"))
    flow, theirs = opf.power_flow(opf.read(path)), run(pp.from_json(path))
    assert theirs.trafo3w.tap_changer_type[0] in ("Ratio", "Ideal")
    assert voltage_error(flow, theirs) < 1e-8


def test_a_capability_flag_without_a_curve_leaves_the_plain_limits():
    net = fresh()
    pp.create_sgen(net, 3, 0.5, controllable=True, min_q_mvar=-0.1, max_q_mvar=0.2)
    edit(net, "sgen", reactive_capability_curve=True)
    network = opf.read(net)
    assert (network.devices[0].kvar_min, network.devices[0].kvar_max) == (-100, 200)
    assert any("names no curve" in note for note in network.notes)
    assert voltage_error(opf.power_flow(network), run(net)) < 1e-8


def to_excel(net, path):
    """As pandapower's own, which insists on XlsxWriter."""
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        for title, table in pp.io_utils.to_dict_of_dfs(net, include_empty_tables=False).items():
            table.to_excel(writer, sheet_name=title)
    return path


@pytest.mark.parametrize("name", ["cigre_mv", "multivoltage"])
def test_a_workbook_gives_the_power_flow_of_its_net(name, tmp_path):
    net = fresh(name)
    pp.set_user_pf_options(net, trafo_model="pi")
    network = opf.read(to_excel(net, tmp_path / "net.xlsx"))
    assert voltage_error(opf.power_flow(network), run(net)) < 1e-8


def test_a_workbook_keeps_costs_limits_places_and_profiles(tmp_path):
    net = fresh()
    net.name, net.sn_mva = "town", 10
    plant = pp.create_sgen(net, 3, 0.5, controllable=True, max_p_mw=2, max_q_mvar=np.inf)
    pp.create_pwl_cost(net, plant, "sgen", [[0, 1, 20], [1, 2, 30]])
    net.bus["geo"] = [json.dumps({"coordinates": [k, 1], "type": "Point"}) for k in range(4)]
    net.load["profile"] = "home"
    times = ["01.01.2016 00:00", "01.01.2016 00:15"]
    net["profiles"] = {"load": pd.DataFrame({"time": times, "home_pload": [1, 2], "home_qload": 1})}
    path = to_excel(net, tmp_path / "net.xlsx")
    saved, live = opf.read(path), opf.read(net)
    assert (saved.name, saved.base_mva, saved.notes) == ("town", 10, live.notes)
    assert (saved.buses, saved.devices) == (live.buses, live.devices)
    pd.testing.assert_frame_equal(opf.profiles(path), opf.profiles(net))
