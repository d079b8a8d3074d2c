"""Taps, ratings, DC lines, capability curves and solar, judged by pandapower's own power flow."""

from itertools import product

import numpy as np
import pandas as pd
import pytest
from test_pandapower import (
    edit,
    fresh,
    loss_kw,
    pp,
    pytestmark,
    run,
    tap_table,
    three_windings,
    voltage_error,
)

import opfrelax as opf
from opfrelax.tools.discrete import linear_relaxation, scip, tap_ranges

__all__ = ["pytestmark"]


def tapped(table, **cells):
    net = fresh()
    if table == "trafo3w":
        three_windings(net, tap_step_degree=0.0)
        edit(net, "trafo", tap_min=0, tap_max=0)
    edit(net, table, **{"tap_min": -3, "tap_max": 3, "tap_pos": 1, "tap_step_percent": 2.0} | cells)
    net.bus["min_vm_pu"], net.bus["max_vm_pu"] = 0.96, 1.06
    return net


def exhaustive(net, tables):
    """The least loss within the limits."""
    found = []
    for setting in product(
        *(range(int(net[t].tap_min[0]), int(net[t].tap_max[0]) + 1) for t in tables)
    ):
        for table, position in zip(tables, setting, strict=True):
            edit(net, table, tap_pos=position)
        loading = run(net).res_trafo.loading_percent[0]
        fits = loading <= net.trafo.get("max_loading_percent", [np.inf])[0]
        if fits and net.res_bus.vm_pu.between(0.96, 1.06).all():
            found.append(loss_kw(net))
    return min(found)


TAPS = {
    "high side": ("trafo", {}),
    "low side": ("trafo", {"tap_side": "lv", "i0_percent": 2.0}),
    "falling steps": ("trafo", {"tap_step_percent": -2.0, "tap_neutral": 1}),
    "two-port, high side": ("trafo", {"i0_percent": 2.0, "leakage_reactance_ratio_hv": 0.9}),
    "two-port, low side": ("trafo", {"tap_side": "lv", "leakage_resistance_ratio_hv": 0.1}),
    "loading binds": ("trafo", {"pfe_kw": 600.0, "i0_percent": 2.4, "max_loading_percent": 17.25}),
    "low side, limited": (
        "trafo",
        {"tap_side": "lv", "pfe_kw": 600.0, "max_loading_percent": 17.3},
    ),
    "three windings, high": ("trafo3w", {}),
    "three windings, middle": ("trafo3w", {"tap_side": "mv"}),
    "three windings, star, high": ("trafo3w", {"tap_at_star_point": True}),
    "three windings, star, low": ("trafo3w", {"tap_side": "lv", "tap_at_star_point": True}),
}


def check_taps(net, tables, covers):
    assert voltage_error(opf.power_flow(opf.read(net)), run(net)) < 1e-8
    result = opf.solve(opf.read(net), discrete="taps")
    checked = run(opf.to_pandapower(result, net))
    least = exhaustive(net, tables)
    assert voltage_error(result, checked) < 1e-8
    assert result.objective == pytest.approx(least, rel=1e-6)
    assert result.bound_covers_taps == covers
    assert least * (1 - 1e-3) < result.lower_bound <= least * (1 + 1e-6)


@pytest.mark.parametrize("name", TAPS)
def test_taps_by_mixed_integer_socp(name):
    table, cells = TAPS[name]
    check_taps(tapped(table, **cells), [table], covers=True)


@pytest.mark.parametrize(("relaxed", "enumerate_all"), [(1, 0), (0, 1), (0, 0)])
def test_two_changers_without_scip(monkeypatch, relaxed, enumerate_all):
    monkeypatch.setattr(linear_relaxation, "MOST_INPUTS", 400 * relaxed)
    monkeypatch.setattr(scip, "find_spec", lambda name: None)
    monkeypatch.setattr(tap_ranges, "MOST_ENUMERATED", 2000 * enumerate_all)
    net = tapped("trafo3w", tap_side="lv", tap_min=-1, tap_max=2)
    edit(net, "trafo", tap_min=-3, tap_max=0)
    check_taps(net, ["trafo", "trafo3w"], covers=bool(relaxed or enumerate_all))


@pytest.mark.parametrize(
    ("change", "why"),
    [
        (lambda n: edit(n, "trafo", tap_step_degree=30.0), "shifts the phase"),
        (lambda n: edit(n, "trafo", tap_changer_type="Ideal"), "shifts the phase"),
        (lambda n: edit(n, "trafo", tap_changer_type=None), "no tap_changer_type"),
        (tap_table, "come from a table"),
    ],
)
def test_a_changer_that_cannot_move_says_why(change, why):
    change(net := fresh())
    network = opf.read(net)
    assert not any(branch.tap_range for branch in network.branches)
    assert any(note.startswith("trafo 0") and why in note for note in network.notes)


@pytest.mark.parametrize("tap_pos", [-5, 5])
@pytest.mark.parametrize(
    ("table", "bus", "sign"), [("trafo", 1, 1), ("trafo", 1, -1), ("trafo3w", 4, 1)]
)
def test_each_winding_is_loaded_to_its_own_limit(table, bus, sign, tap_pos):
    net = fresh()
    three_windings(net)
    edit(net, table, max_loading_percent=80.0, tap_pos=tap_pos, tap_side="lv" if bus == 1 else "mv")
    limits = {"min_p_mw": -90, "max_p_mw": 90, "min_q_mvar": 0, "max_q_mvar": 0}
    load = pp.create_load(net, bus, 0, controllable=True, **limits)
    pp.create_poly_cost(net, load, "load", -70 * sign)
    checked = run(opf.to_pandapower(opf.solve(opf.read(net), vmin=0.8, vmax=1.2), net))
    assert checked[f"res_{table}"].loading_percent[0] == pytest.approx(80, abs=1e-4)


def test_a_rating_without_max_loading_percent_is_no_limit():
    net = fresh()
    edit(net, "line", parallel=2, df=0.8)
    line, _, trafo = opf.read(net).branches
    assert (line.max_amps, trafo.max_amps) == (None, None)
    assert line.rated_amps == pytest.approx(1.6e3 * net.line.max_i_ka[0])
    assert trafo.rated_amps * trafo.from_amps_ratio == pytest.approx(25e3 / 110 / 3**0.5)


@pytest.mark.parametrize(("ends", "mw"), [((1, 3), 0.2), ((3, 1), -0.2)])
def test_a_dc_line_is_dispatched_and_written_back(ends, mw):
    net = fresh()
    q = {
        f"{side}_q_{end}_mvar": v for side, v in (("min", -1), ("max", 1)) for end in ("from", "to")
    }
    pp.create_dcline(net, *ends, mw, 0.5, 0.002, 1.01, 1.01, max_p_mw=4, **q)
    pp.create_poly_cost(net, 0, "ext_grid", 50)
    pp.create_poly_cost(net, 0, "dcline", 0.1)
    result = opf.solve(opf.read(net))
    checked = run(opf.to_pandapower(result, net))
    assert result.status == "optimal" and 1 < checked.dcline.p_mw[0] * np.sign(mw) < 4
    assert voltage_error(result, checked) < 1e-7
    cost = 50 * checked.res_ext_grid.p_mw[0] + 0.1 * checked.res_dcline.p_from_mw[0]
    assert result.objective == pytest.approx(cost, rel=1e-7)


def with_curve(q_max):
    net = fresh()
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 2}
    curve = {"reactive_capability_curve": True, "id_q_capability_characteristic": 7}
    pp.create_sgen(net, 3, 0.5, **limits, **curve, curve_style="straightLineYValues")
    points = {"p_mw": [0, 1, 2], "q_min_mvar": -0.5, "q_max_mvar": q_max}
    net["q_capability_curve_table"] = pd.DataFrame({"id_q_capability_curve": 7, **points})
    return net


def test_a_convex_capability_curve_binds_at_the_chosen_power():
    result = opf.solve(opf.read(with_curve([1.0, 0.9, 0.1])))
    kw, kvar = result.devices.loc[0, ["kw", "kvar"]]
    assert result.status == "optimal" and kw > 1200
    assert kvar == pytest.approx(np.interp(kw, [1e3, 2e3], [900, 100]), abs=1e-2)


def test_a_curve_that_is_not_convex_gives_its_limits_at_the_present_power():
    network = opf.read(with_curve([0.1, 0.2, 1.0]))
    assert (network.devices[0].kvar_max, network.devices[0].pq_limits) == (pytest.approx(150), ())
    assert any("not convex" in note for note in network.notes)


@pytest.mark.parametrize(
    ("cells", "solar"),
    [
        *(({"type": kind}, True) for kind in ("PV", "pv", "PV_MV", "Solar", "Photovoltaik")),
        ({"type": "lv_RES", "profile": "PV5"}, True),
        ({"name": "roof pv 3"}, True),
        ({"type": "WP", "name": "beside the PV"}, False),
        ({"name": "Upvalley mill"}, False),
    ],
)
def test_solar_is_recognised(cells, solar):
    net = fresh()
    pp.create_sgen(net, 3, 0.2, **cells)
    assert opf.read(net).devices[0].solar == solar


def test_results_are_a_start_only_if_runpp_would_use_them():
    net = run(fresh())
    assert opf.read(net).buses[3].start_vm_pu is None
    pp.set_user_pf_options(net, init="results")
    bus = opf.read(net).buses[3]
    assert [bus.start_vm_pu, bus.start_va_deg] == net.res_bus.loc[
        3, ["vm_pu", "va_degree"]
    ].tolist()


@pytest.mark.parametrize(
    ("change", "note"),
    [
        (lambda n: edit(n, "load", in_service=False), "load 0: out of service"),
        (lambda n: pp.create_svc(n, 3, 1, -10, 1, 140, in_service=False), "svc 0: out of service"),
        (lambda n: n.update(profiles={"load": pd.DataFrame({"H0": [1]})}), "profiles: not used"),
        (lambda n: pp.create_measurement(n, "v", "bus", 1, 0.01, 2), "measurement: not used"),
        (lambda n: pp.create_shunt(n, 3, -0.2, max_step=3), "shunt 0: stays at its present step"),
    ],
)
def test_what_is_not_used_gets_one_note(change, note, tmp_path):
    net = fresh()
    net.line["max_loading_percent"] = net.trafo["max_loading_percent"] = 100.0
    change(net)
    pp.to_json(net, tmp_path / "net.json")
    for source in (net, tmp_path / "net.json"):
        (found,) = opf.read(source).notes
        assert found.startswith(note)
