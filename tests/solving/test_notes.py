"""What an answer does or ignores, and the user did not ask for, is said."""

import re
from dataclasses import replace

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from networks import two_bus

import opfrelax as opf
from opfrelax.cli.main import main
from opfrelax.studies.feeder import Feeder

BASE = pd.DataFrame({"time": pd.date_range("2025-05-03", periods=2, freq="2h"), "kw": [100, 400]})
VAN = pd.DataFrame(
    [("van", "2025-05-03 00:00", "2025-05-03 04:00", 8, 2)],
    columns=["id", "arrival", "departure", "energy_kwh", "max_kw"],
)


def sunny(**line):
    """Least loss has the plant give just what the load draws."""
    plant = opf.Inverter("field", "b", 1000, 900, curtailable=True)
    return two_bus(kw=400, kvar=0, devices=[plant], **line)


def lopsided():
    """Least loss has each phase of the inverter give its own load's kvar."""
    return opf.Network(
        buses=[opf.Bus(name, 11, phases=(1, 2, 3)) for name in "ab"],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Line("ab", "a", "b", 0.01)],
        loads=[opf.Load("kiln", "b", 300, 120, phases=[2])],
        devices=[opf.Inverter("barn", "b", 900)],
    )


def stepped_down(**rating):
    windings = [opf.Winding("a", 11, r_percent=0.5), opf.Winding("b", 0.4, r_percent=0.5)]
    return opf.Network(
        buses=[opf.Bus("a", 11), opf.Bus("b", 0.4)],
        sources=[opf.Source("grid", "a")],
        branches=[opf.Transformer("pole", windings, 200, 3, **rating)],
        loads=[opf.Load("shop", "b", 50)],
    )


def numbers(text):
    return [float(n.replace(",", "")) for n in re.findall(r"-?\d[\d,]*\.?\d*", text)]


def test_curtailment_is_counted_and_said(tmp_path):
    result = opf.solve(sunny())
    assert result.curtailed_kw == pytest.approx(900 - result.devices.kw[0])
    [note] = result.notes
    assert numbers(note) == pytest.approx([500, 900, 500], abs=0.1) and "'field'" in note
    assert opf.verify(sunny(), {"field": (650, 0)}).curtailed_kw == pytest.approx(250)
    opf.write(sunny(), tmp_path / "net.json")
    assert "Curtailed    " in CliRunner().invoke(main, ["solve", str(tmp_path / "net.json")]).stdout
    assert "Curtailed" not in CliRunner().invoke(main, ["solve", "ieee13"]).stdout


@pytest.mark.parametrize("method", ["auto", "socp"])
def test_nothing_is_said_of_what_did_not_happen(method):
    plants = [opf.Inverter("field", "b", 500, 300, curtailable=True)]
    for devices in ([], plants, [opf.Generator("diesel", "b", kw_max=5000)]):
        result = opf.solve(two_bus(devices=devices, rated_amps=500), method)
        assert result.curtailed_kw == 0 and result.notes == ()
    assert opf.solve(two_bus(), method, vmin=0.999).curtailed_kw is None


def test_loading_is_against_the_tighter_of_limit_and_rating():
    amps = opf.power_flow(two_bus()).branches.amps[0]
    for ratings in ({"rated_amps": 50}, {"rated_amps": 50, "max_amps": 90}, {"max_amps": 50}):
        flow = opf.power_flow(two_bus(**ratings))
        assert flow.branches.loading[0] == pytest.approx(amps / 50)
        [note] = flow.notes
        assert numbers(note) == pytest.approx([1, 2 * amps, 50], abs=0.01) and " A." in note
    result = opf.solve(two_bus(rated_kva=800))
    sent = np.hypot(result.sources.kw[0], result.sources.kvar[0])
    assert result.status == "optimal" and result.branches.loading[0] == pytest.approx(sent / 800)
    assert "overload on 1 branch: 'ab'" in result.notes[0] and "of its 800 kVA" in result.notes[0]


def test_each_end_has_its_own_amps():
    def loading(ratio):
        line = opf.Line("ab", "a", "b", 1e-6, ratio=25, rated_amps=1000, from_amps_ratio=ratio)
        net = two_bus(kw=400, kvar=0).replace(
            buses=[opf.Bus("a", 10), opf.Bus("b", 0.4)], branches=[line]
        )
        return opf.power_flow(net).branches.loading[0]

    low_side = 400 / 0.4 / 3**0.5
    assert [loading(1 / 25), loading(1 / 50)] == pytest.approx(
        [low_side / 1000, low_side / 500], rel=1e-4
    )


@pytest.mark.parametrize(
    ("rating", "kva"), [({}, 200), ({"rated_kva": 250}, 250), ({"max_kva": 400}, 400)]
)
def test_a_transformer_is_rated_at_its_kva_by_default(rating, kva):
    loading = opf.power_flow(stepped_down(**rating)).branches.loading[0]
    assert loading == pytest.approx(50 / kva, rel=5e-3)


def test_hosting_capacity_says_what_it_overloads():
    row = opf.hosting_capacity(stepped_down(), "b", vmax=1.02, max_kw=2000, workers=1).iloc[0]
    percent = float(re.search(r"'pole' carries ([\d.]+)% of its 200 kVA", row.message)[1])
    assert percent == pytest.approx((row.hosting_kw - 50) / 2, rel=1e-3) and percent > 200


def test_phases_that_are_set_apart_are_named():
    [note] = opf.solve(lopsided()).notes
    assert note.startswith("Phases are set apart on 1 device")
    assert "'barn' gives 0 / 120 / 0 kvar." in note
    assert opf.solve(lopsided().replace(loads=[opf.Load("kiln", "b", 300, 120)])).notes == ()


@pytest.mark.parametrize("net", [sunny(), two_bus(rated_amps=20), lopsided()])
def test_study_rows_say_what_a_result_says(net):
    if net.devices and net.devices[0].name == "field":  # a batch leaves a loss of zero to `solve`
        net = net.add(opf.Bus("c", 10), opf.Line("ac", "a", "c", 1), opf.Load("far", "c", 300))
    said = " ".join(opf.solve(net).notes)
    batch = Feeder(net, ["load"], {}).solve_batch(np.ones((1, 1)))[0]["message"]
    singly = [opf.study(net, workers=1, **o).message[0] for o in ({}, {"method": "bfm-sdp"})]
    for message in (batch, *singly):
        assert numbers(said) and numbers(message) == pytest.approx(numbers(said), abs=0.2)


def test_the_study_command_shows_its_rows_messages(tmp_path):
    opf.write(two_bus(rated_amps=40), tmp_path / "net.json")
    options = ["--load-scale", "0.1,1,1.1,1.2,1.3", "--workers", "1"]
    shown = CliRunner().invoke(main, ["study", str(tmp_path / "net.json"), *options]).stdout
    assert "Row 2: There is an overload" in shown and "1 more row has a message" in shown


def test_a_schedule_says_how_much_and_when():
    van, base = VAN.assign(bus="b"), BASE.assign(solar=[1, 0])
    result = opf.schedule(van, base, sunny(rated_kva=300), objective="loss")
    curtailed, overloaded = result.notes
    lost = 2 * (900 - result.devices.kw[0])
    assert numbers(curtailed) == pytest.approx([lost, 1800, lost], abs=0.1)
    assert curtailed.endswith("kWh at 'field'.")
    assert re.search(r"1 branch: 'ab' carries 13\d\.\d+% of its 300 kVA at .* 02:00", overloaded)
    [apart] = opf.schedule(van, BASE, lopsided(), objective="loss").notes
    assert re.search(r"1 device.*'barn' gives 0 / 160 / 0 kvar at 2025-05-03 02:00", apart)


def test_a_networks_own_notes_reach_studies_and_schedules():
    spur = [opf.Bus("spur", 10), opf.Switch("tie", "b", "spur", closed=False)]
    net = two_bus().add(*spur).replace(notes=["2 load shapes are not used."])
    own = opf.power_flow(net).notes
    assert len(own) == 2 and own[1].startswith("1 dead node has no limits")
    assert opf.schedule(VAN.assign(bus="b"), BASE, net).notes == own
    assert opf.study(net, workers=1).attrs["notes"] == own
    assert opf.hosting_capacity(net, "b", workers=1).attrs["notes"] == own
    several = opf.study({"x": net, "y": two_bus(), "z": net}, workers=1)
    assert several.attrs["notes"] == tuple(f"x and z: {note}" for note in own)


def test_a_schedule_names_the_columns_that_it_does_not_use(tmp_path):
    BASE.assign(price=1, wind=250, Cloud=5).to_csv(tmp_path / "base.csv")
    stores = pd.DataFrame({"name": ["shed"], "kw": [1], "kwh": [2], "make": ["own"]})
    result = opf.schedule(VAN.assign(bus="b", plate="X"), tmp_path / "base.csv", batteries=stores)
    assert result.notes == (
        "The column 'price' of the base load is not used: it is for the objective cost.",
        "The columns 'wind' and 'Cloud' of the base load are not used.",
        "In the base load, 1 column without a header is not used.",
        "The column 'bus' of the requests is not used: there is no network.",
        "The column 'plate' of the requests is not used.",
        "The column 'make' of the batteries is not used.",
    )
    [note] = opf.schedule(VAN, BASE.assign(price=1, target_kw=3), objective="cost").notes
    assert "'target_kw'" in note
    assert opf.schedule(VAN.assign(min_kw=0), BASE.assign(target_kw=3)).notes == ()


def test_on_a_network_the_columns_of_its_parts_are_used():
    base = BASE.assign(load=BASE.kw, field=50, solar=1, fields=60)
    notes = opf.schedule(VAN.assign(bus="b", phase=""), base, sunny()).notes
    assert notes == ("The columns 'solar' and 'fields' of the base load are not used.",)


def test_a_controller_keeps_each_note_once():
    controller = opf.Controller(BASE.assign(price=2))
    with pytest.raises(opf.InputError):
        controller.step(VAN.assign(energy_kwh=1e3, colour="red"), BASE.assign(wind=1))
    controller.step(VAN.assign(bus="b"), BASE.assign(price=3))
    assert controller.notes == (
        "The column 'price' of the forecast is not used.",
        "The column 'bus' of the arrivals is not used.",
    )


def test_a_scenario_column_gets_a_note_unless_it_is_a_misspelt_factor():
    table = opf.study(two_bus(), {"load": [1], "hour": [7], "Temperature": [21]}, workers=1)
    assert table.attrs["notes"] == ("The column 'Temperature' of the scenarios is not used.",)
    for slip in ("soalr", "Load (kW)", "laod:load"):
        with pytest.raises(opf.InputError, match="unknown column"):
            opf.study(two_bus(), {"load": [1], slip: [1]})


def test_every_table_of_a_network_names_its_unread_columns(tmp_path):
    net = opf.read("ieee13").add(
        opf.Inverter("roof", "675", 10),
        opf.Generator("diesel", "675"),
        opf.FlexibleLoad("pump", "675", 0, 5),
        opf.Shunt("reactor", "675", -1e-6j),
    )
    opf.write(replace(net, notes=()), tmp_path / "net")
    files = sorted((tmp_path / "net").iterdir())
    for file in files:
        table = pd.read_csv(file, dtype=str, keep_default_na=False)
        table.assign(surveyor="x").to_csv(file, index=False)
    expected = [f"These columns of {file.stem} are not read: 'surveyor'." for file in files]
    assert sorted(opf.read(tmp_path / "net").notes) == expected


def test_the_other_sheets_beside_one_table_of_lines_are_named(tmp_path):
    book = openpyxl.Workbook()
    for row in (["from", "to", "r", "x", "p"], [1, 2, 0.1, 0.1, 30]):
        book.active.append(row)
    book.create_sheet("Rooftops").append(["site", "size"])
    book["Rooftops"].append([2, 6.5])
    book.save(tmp_path / "feeder.xlsx")
    assert (
        "These tables are not read: 'Rooftops'." in opf.read(tmp_path / "feeder.xlsx", kv=6).notes
    )


def test_verify_says_that_it_leaves_out_the_load_that_a_result_shed():
    net = two_bus()
    result = opf.solve(net, objective="shed", vmin=0.97)
    verdicts = [opf.verify(own, result, vmin=0.97) for own in (net, result.network)]
    assert [verdict.feasible for verdict in verdicts] == [False, True]
    assert ["result.network" in " ".join(own.notes) for own in verdicts] == [True, False]
