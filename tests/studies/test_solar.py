"""Every kind of solar plant follows the sun alike, in studies, schedules and hosting capacity."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from networks import two_bus

import opfrelax as opf
from opfrelax.circuit.ports import device_range
from opfrelax.network import solar
from opfrelax.studies.feeder import Feeder

VARS = {"kvar_min": -200.0, "kvar_max": 200.0}
PLANTS = {
    "inverter": opf.Inverter("roof", "b", 700, 600, curtailable=True, **VARS),
    "generator": opf.Generator("roof", "b", kw=600, kw_max=600, kva=700, solar=True, **VARS),
    "fixed": opf.Generator("roof", "b", kw=600, kw_min=600, kw_max=600, solar=True, **VARS),
    "no ceiling": opf.Generator("roof", "b", kw=600, kva=700, solar=True, **VARS),
}
each_plant = pytest.mark.parametrize("plant", PLANTS.values(), ids=PLANTS)
BASE = pd.DataFrame({"time": pd.date_range("2025-05-03", periods=4, freq="6h"), "kw": 1000})
VAN = pd.DataFrame(
    [("van", "2025-05-03 00:00", "2025-05-04 00:00", 50, 9, "b")],
    columns=["id", "arrival", "departure", "energy_kwh", "max_kw", "bus"],
)


@each_plant
def test_a_study_scales_it(plant):
    sun = [0, 0.5, 1, 0.25]
    table = opf.study(two_bus(devices=[plant]), {"solar": sun}, setpoints=True, workers=1)
    assert list(table["kw:roof"]) == pytest.approx([0, 300, 600, 150], abs=1e-3)
    assert list(table["kvar:roof"]) == pytest.approx([200] * 4, abs=1e-3)


@each_plant
@pytest.mark.parametrize("column", [{"solar": [0, 0, 0.5, 0]}, {"roof": [0, 0, 300, 0]}])
def test_a_schedule_has_it_dark_at_night(plant, column):
    result = opf.schedule(VAN, BASE.assign(**column), two_bus(devices=[plant]), objective="loss")
    assert list(result.devices.kw) == pytest.approx([0, 0, 300, 0], abs=1e-2)
    assert result.notes == ()


@each_plant
def test_it_never_gives_way_to_a_new_plant(plant):
    def capacity(device):
        net = two_bus(devices=[device])
        return opf.hosting_capacity(net, "b", vmax=1.01, workers=1).hosting_kw[0]

    vars_alone = opf.Generator("roof", "b", kw_max=0, **VARS)
    assert capacity(plant) == pytest.approx(capacity(vars_alone) - 600, rel=1e-5)


def test_the_sun_scales_the_panels_before_the_rating_clips_them():
    plant = opf.Inverter("roof", "b", 500, 450, available_kw=800, kw_max=450, wake_kw=100, **VARS)
    net, sun = two_bus(devices=[plant]), np.array([0.1, 0.125, 0.5, 0.75])
    batch = Feeder(net, ["solar"], {}, setpoints=True).solve_batch(sun[:, None])
    singly = [Feeder(net, ["solar"], {}, setpoints=True).solve_one(sun[[k]]) for k in range(4)]
    for rows in ([batch[k] for k in range(4)], singly):
        assert [row["kw:roof"] for row in rows] == pytest.approx([80, 100, 400, 450])
        assert [row["kvar:roof"] for row in rows] == pytest.approx([0, 200, 200, 200], abs=1e-3)
    day = opf.schedule(VAN, BASE.assign(solar=sun), net, objective="loss")
    assert list(day.devices.kw) == pytest.approx([80, 100, 400, 450])
    assert list(day.devices.kvar) == pytest.approx([0, 200, 200, 200], abs=1e-2)


def test_a_plant_that_is_asleep_as_given_wakes_in_a_batch():
    net = two_bus(devices=[opf.Inverter("roof", "b", 500, 50, wake_kw=100, **VARS)])
    table = opf.study(net, solar_scale=[1, 3, 4], setpoints=True, workers=1)
    assert list(table["kvar:roof"]) == pytest.approx([0, 200, 200], abs=1e-3)


@pytest.mark.parametrize("limits", [{"kvar_min": 300}, {"kvar_max": -300}])
def test_real_power_makes_room_for_vars_that_must_be_given(limits):
    result = opf.solve(two_bus(devices=[opf.Inverter("roof", "b", 500, 500, **limits)]))
    assert (result.devices.kw[0], abs(result.devices.kvar[0])) == pytest.approx((400, 300))


def test_an_opf_takes_no_more_than_is_available_whatever_the_plant_gives_now():
    """Above its Vmaxpu, OpenDSS makes a plant give more than its panels do."""
    net = two_bus(devices=[opf.Inverter("roof", "b", 500, 450, available_kw=120)])
    assert opf.power_flow(net).devices.kw[0] == pytest.approx(450)
    assert opf.solve(net).devices.kw[0] == pytest.approx(120)


def test_an_inverter_without_the_newer_fields_has_the_range_of_its_kw_and_kva():
    held, over = opf.Inverter("x", "b", 500, 300), opf.Inverter("x", "b", 5, 9, curtailable=True)
    assert device_range(held, False)[:7] == (300, 0, 300, 300, -400, 400, np.inf)
    assert device_range(over, False)[:7] == (5, 0, 0, 5, -5, 5, 5)
    assert device_range(solar.in_the_sun(replace(held, kw=-300), 2), False)[2:4] == (-500, -500)


def test_any_plant_in_any_sun_is_valid_and_within_its_rating():
    random = np.random.default_rng(5)
    for _ in range(300):
        kva, panels, factor = random.uniform(1, [100, 150, 3]) - [0, 1, 1]
        low, high = np.sort(random.uniform(-kva, kva, 2))
        shared = {"kva": kva, "kvar_min": low, "kvar_max": high, "kvar": high}
        least = min(panels, kva) * random.choice([0, 0.3, 1])
        for plant in (
            opf.Inverter("x", "b", available_kw=panels, curtailable=bool(least), **shared),
            opf.Generator("x", "b", kw_min=least, kw_max=panels, solar=True, **shared),
        ):
            held = two_bus(devices=[solar.uncurtailed(solar.in_the_sun(plant, factor))]).devices[0]
            kw, kvar, p_min, p_max, q_min, q_max = device_range(held, False)[:6]
            room = np.sqrt(kva**2 - np.clip(0, low, high) ** 2)
            assert kw == p_min == p_max == pytest.approx(min(panels * factor, room))
            assert low <= q_min <= kvar <= q_max <= high and np.hypot(kw, kvar) <= kva * (1 + 1e-12)


def test_a_solar_column_that_reaches_nothing_gets_a_note():
    diesel = two_bus(devices=[opf.Generator("diesel", "b", kw_max=100)])
    [note] = opf.schedule(VAN, BASE.assign(solar=0.5), diesel).notes
    assert note.startswith("The column 'solar' of the base load is not used: the network has no")
    [note] = opf.study(diesel, {"load": [1], "solar": [0.5]}, workers=1).attrs["notes"]
    assert note.startswith("The factor 'solar' scales nothing")
    nets = {"sunny": two_bus(devices=[PLANTS["inverter"]]), "plain": diesel}
    [note] = opf.study(nets, solar_scale=0.5, workers=1).attrs["notes"]
    assert note.startswith("plain: The factor 'solar' scales nothing")


def test_an_opendss_plant_with_var_limits_is_solar(tmp_path):
    (master := tmp_path / "farm.dss").write_text("""
        new circuit.farm basekv=11 mvasc3=900 mvasc1=900
        new line.l bus1=sourcebus bus2=b r1=2 x1=3 r0=4 x0=7 c1=0 c0=0 length=1
        new load.dairy bus1=b kv=11 kw=800 kvar=200
        new pvsystem.field bus1=b kv=11 pmpp=900 kva=1000 irradiance=1 kvarmax=300 kvarmaxabs=300
        set voltagebases=[11]
        calcv""")
    net = opf.read(master)
    sun = opf.study(net, {"solar": [0, 0.5]}, setpoints=True, workers=1)
    assert list(sun.filter(like="kw:").sum(axis=1)) == pytest.approx([0, 450], abs=0.1)
    day = opf.schedule(VAN, BASE.assign(solar=[0, 0, 0.5, 0]), net, objective="loss")
    assert list(day.devices.groupby("time").kw.sum()) == pytest.approx([0, 0, 450, 0], abs=0.1)
    room = opf.hosting_capacity(net, "b", solar_scale=[0.5, 1], vmax=1.02, workers=1).hosting_kw
    assert room[0] - room[1] == pytest.approx(450, abs=0.5)


@pytest.mark.parametrize("column", [{"solar": [0, 1, 0, 0]}, {"sgen0": [0, 35, 0, 0]}])
def test_a_pandapower_pv_sgen_is_solar(column):
    pp = pytest.importorskip("pandapower", "3.3")
    net = pp.create_empty_network()
    grid, yard = pp.create_buses(net, 2, 0.4)
    pp.create_ext_grid(net, grid)
    pp.create_line_from_parameters(net, grid, yard, 0.07, 0.3, 0.08, 0, 0.3)
    pp.create_load(net, yard, 0.06)
    pp.create_sgen(net, yard, 0.035, type="PV")
    day = opf.schedule(VAN.assign(bus=yard), BASE.assign(kw=55, **column), opf.read(net))
    assert list(day.devices.kw) == pytest.approx([0, 35, 0, 0], abs=1e-6)
