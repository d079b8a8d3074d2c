import dataclasses
import re
import subprocess
import sys
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner
from matplotlib.collections import LineCollection, PathCollection
from matplotlib.figure import Figure

import opfrelax as opf
from benchmarks.feeders import synthetic
from opfrelax import plot
from opfrelax._html import html_summary
from opfrelax.cli.main import main
from opfrelax.plot.report import html_report, study_report

HOSTILE = '<img src=x onerror="alert(1)">$\\frac{$&母\x1b'


@pytest.fixture(scope="module")
def ieee13():
    return opf.solve(opf.read("ieee13"), "bfm-sdp", vmin=0.95, vmax=1.06)


@pytest.fixture(scope="module")
def schedule():
    times = pd.date_range("2025-03-30", periods=6, freq="h", tz="Europe/Berlin")
    request = {"arrival": times[0], "departure": times[5], "energy_kwh": 12, "max_kw": 9}
    base = pd.DataFrame({"time": times, "kw": [9, 6, 2, 3, 8, 9]})
    return opf.schedule(pd.DataFrame({"id": [HOSTILE]} | request), base)


def chain(names="abc", **line):
    return opf.Network(
        name=names[0],
        buses=[opf.Bus(name, 10) for name in names],
        sources=[opf.Source("grid", names[0])],
        branches=[opf.Line(names[k], names[k], names[k + 1], 3 + 4j, **line) for k in (0, 1)],
        loads=[opf.Load("load", names[2], 500, 200)],
        devices=[opf.Inverter(names[1], names[1], 100)],
        notes=[names[0]],
    )


def drawn(ax, kind):
    return [collection for collection in ax.collections if isinstance(collection, kind)]


def dots(ax):
    return np.concatenate([collection.get_offsets() for collection in drawn(ax, PathCollection)])


def test_the_profile_has_every_phase_at_its_published_distance(ieee13):
    ax = plot.voltage_profile(ieee13)
    points = dots(ax)
    assert sorted(points[:, 1]) == sorted(ieee13.buses.vm_pu)
    at_611 = ieee13.buses.set_index("bus").vm_pu["611"]
    assert points[points[:, 1] == at_611, 0] == pytest.approx(4600 * 0.3048e-3)
    assert sorted(line.get_ydata()[0] for line in ax.lines) == [0.95, 1.06]
    legend = [text.get_text() for text in ax.get_legend().get_texts()]
    assert legend == ["Phase 1", "Phase 2", "Phase 3", "Limit"]


def test_distance_falls_back_on_ohms_and_then_on_branches():
    flow = opf.power_flow(chain())
    for result, unit, step in (
        (opf.power_flow(chain(length_km=2)), "km", 2),
        (flow, "Ω", 5),
        (dataclasses.replace(flow, network=None), "Branches", 1),
    ):
        ax = plot.voltage_profile(result)
        assert unit in ax.get_xlabel()
        assert dots(ax)[:, 0].tolist() == pytest.approx([0, step, 2 * step], abs=1e-6)


def test_both_legs_of_a_service_belong_to_its_primary_phase():
    legs = [opf.Winding("lv", 0.12, nodes=(1,)), opf.Winding("lv", 0.12, nodes=(0,), neutral=2)]
    net = opf.Network(
        buses=[opf.Bus("mv", 12.47, phases=(1, 2, 3)), opf.Bus("lv", 0.208, phases=(1, 2))],
        sources=[opf.Source("grid", "mv")],
        branches=[opf.Transformer("t", [opf.Winding("mv", 7.2, nodes=(3,)), *legs], 25, (2, 2, 1))],
    )
    ax = plot.voltage_profile(opf.power_flow(net))
    assert [len(lines.get_segments()) for lines in drawn(ax, LineCollection)] == [0, 0, 2]


def test_the_feeder_stands_at_its_own_coordinates(ieee13):
    buses = drawn(plot.feeder(ieee13), PathCollection)[0]
    assert buses.get_offsets().tolist() == [list(bus.xy) for bus in ieee13.network.buses]
    by_bus = ieee13.buses.groupby("bus", sort=False).vm_pu
    nearest = by_bus.agg(lambda phases: max(phases, key=lambda pu: abs(pu - 1.005)))
    assert buses.get_array().tolist() == nearest.tolist()
    assert (nearest != by_bus.min()).any() and (nearest != by_bus.max()).any()


def test_the_map_marks_equipment_and_names_the_extremes(ieee13):
    ax, xy = plot.feeder(ieee13), {bus.name: list(bus.xy) for bus in ieee13.network.buses}
    marks = {dots.get_label(): dots.get_offsets().tolist() for dots in drawn(ax, PathCollection)}
    assert marks["Regulator"] == [xy["rg60"]]
    assert sorted(marks["Capacitor"]) == sorted([xy["675"], xy["611"]])
    named = {text.get_text().split(":")[0]: list(text.xy) for text in ax.texts}
    assert named["Lowest"] == xy[ieee13.buses.bus[ieee13.buses.vm_pu.idxmin()]]
    assert named["Highest"] == xy[ieee13.buses.bus[ieee13.buses.vm_pu.idxmax()]]


def test_the_report_leads_with_before_and_after_and_prints_no_exponent(ieee13):
    text = Page(html_report(ieee13, opf.power_flow(ieee13.network))).text
    order = ["Before and after", "inside the sources", "Changed settings", "Voltage as found"]
    places = [text.index(words) for words in [*order, "Voltage after", "Lower bound", "Branches"]]
    assert places == sorted(places)
    assert not re.search(r"\de[-+]\d", text)


@pytest.mark.parametrize(
    ("command", "words"),
    [
        ("schedule --example", "With the schedule"),
        ("study sce56 --load-scale 0.5,1 --workers 1", "2 rows: 2 optimal"),
        ("study sce56 --hosting-capacity --bus 5 --max-kw 50 --workers 1", "50 kW at bus 5"),
    ],
)
def test_schedules_and_studies_have_reports(command, words, tmp_path):
    outcome = CliRunner().invoke(main, [*command.split(), "--report", str(tmp_path / "a.html")])
    assert outcome.exit_code == 0, outcome.output
    page = (tmp_path / "a.html").read_text(encoding="utf-8")
    assert words in page and "<img" in page


@pytest.mark.usefixtures("no_remedies")
def test_an_infeasible_solve_is_drawn_as_found_against_its_limits(tmp_path, monkeypatch):
    maps, draw = [], plot.feeder
    monkeypatch.setattr(plot, "feeder", lambda flow: maps.append(draw(flow)) or maps[-1])
    command = ["solve", "ieee13", "--vmin", "1.04", "--report", str(tmp_path / "a.html")]
    assert "limits (1.04 to 1.1 pu)" in " ".join(CliRunner().invoke(main, command).stdout.split())
    assert drawn(maps[0], PathCollection)[0].norm.vmin == pytest.approx(1.04, abs=1e-4)


def test_a_report_never_replaces_an_input(tmp_path):
    (table := tmp_path / "day.csv").write_text("load\n1\n")
    command = ["study", "sce56", "--scenarios", str(table), "--report", str(table)]
    assert CliRunner().invoke(main, command).exit_code == 2
    assert table.read_text() == "load\n1\n"


def test_a_study_without_answers_has_a_report_in_which_names_stay_text():
    page = Page(study_report(opf.study({HOSTILE: chain()}, vmin=1.05, workers=1)))
    assert HOSTILE[:-1] in page.text and "1 row: 1 infeasible" in page.text
    assert "onerror" not in dict(page.attributes)


@pytest.mark.parametrize(
    ("costed", "objective", "label"),
    [
        ([False], None, "Loss (kW)"),
        ([True], "supply", "Supply (kW)"),
        ([False, True], None, "Cost per hour or Loss (kW)"),
    ],
)
def test_a_study_report_names_its_objective_and_unit(costed, objective, label, monkeypatch):
    net, drawn = chain(), {}
    source = dataclasses.replace(net.sources[0], cost=opf.PolynomialCost([0, 1]))
    with_cost = net.replace(sources=[source])
    nets = {str(has): with_cost if has else net for has in costed}
    monkeypatch.setattr("opfrelax.plot.report._picture", lambda k, ax: drawn.update({k: ax}) or "")
    study_report(opf.study(nets, objective=objective, workers=1))
    assert drawn["Objective"].get_ylabel() == label


def test_branches_are_coloured_by_their_own_values(ieee13):
    flow = opf.power_flow(chain(max_amps=50))
    for result, color, values in (
        (flow, "loading", 100 * flow.branches.loading),
        (ieee13, "rank_ratio", ieee13.branches.rank_ratio.clip(lower=1e-12)),
    ):
        lines = drawn(plot.feeder(result, color), LineCollection)[0]
        assert lines.get_array().tolist() == pytest.approx(sorted(values))
    with pytest.raises(opf.InputError, match="no rank ratios"):
        plot.feeder(flow, "rank_ratio")


@pytest.mark.parametrize(("buses", "is_chain"), [(2, False), (500, False), (3000, True)])
def test_a_tree_layout_gives_each_bus_its_own_place(buses, is_chain):
    ax = plot.feeder(opf.power_flow(synthetic(buses, chain=is_chain)))
    assert len(np.unique(drawn(ax, PathCollection)[0].get_offsets(), axis=0)) == buses


def test_meshes_lone_buses_and_saved_results_are_drawn(ieee13):
    lone = opf.Network(buses=[opf.Bus("a", 1)], sources=[opf.Source("s", "a")])
    mesh = chain().add(opf.Line("tie", "c", "a", 1j), opf.Line("twin", "a", "b", 1j))
    for result in (*map(opf.power_flow, (lone, mesh)), dataclasses.replace(ieee13, network=None)):
        assert html_report(result).count("<img") >= 3


def test_convergence_ends_at_the_verdict(ieee13):
    objective, bound, _ = plot.convergence(ieee13).lines
    assert objective.get_ydata()[-1] == ieee13.objective
    assert bound.get_ydata()[-1] == ieee13.lower_bound
    assert list(plot.convergence(pd.Series([3, 2, 1.5])).lines[0].get_ydata()) == [3, 2, 1.5]


def test_load_profiles_hold_each_value_for_its_slot(schedule):
    total = plot.load_profile(schedule).lines[0]
    assert total.get_ydata()[:-1] == pytest.approx(schedule.total_kw.to_numpy())
    assert np.diff(total.get_xdata()) == pytest.approx(1 / 24)  # across a change of clocks
    ax = plot.load_profile(pd.DataFrame({"time": ["a", "b"], "_x": [1, 2], "$y^$": [3, 4]}))
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_x", "$y^$"]
    assert ax._repr_png_().startswith(b"\x89PNG")


def test_a_given_axes_is_used(ieee13, schedule):
    first, second, third, fourth = Figure().subplots(4)
    assert plot.voltage_profile(ieee13, first) is first
    assert plot.feeder(ieee13, ax=second) is second
    assert plot.convergence(schedule, third) is third
    assert plot.load_profile(schedule.total_kw, fourth) is fourth


def test_without_a_point_there_is_a_report_but_no_picture():
    result = opf.solve(chain(), vmin=1.05)
    with pytest.raises(opf.InputError, match="infeasible"):
        plot.voltage_profile(result)
    page = html_report(result)
    assert "infeasible" in page
    assert "<img" not in page


@pytest.mark.parametrize(
    "draw", [plot.voltage_profile, plot.feeder, plot.convergence, plot.load_profile, html_summary]
)
def test_the_wrong_kind_of_thing_is_refused(draw):
    with pytest.raises(opf.InputError, match="Network"):
        draw(chain())


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.attributes, self.text = [], ""
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.attributes += attributes

    def handle_data(self, data):
        self.text += data


@pytest.mark.parametrize("render", [html_report, html_summary])
def test_names_stay_text_and_nothing_is_fetched(render, schedule):
    for result in (opf.solve(chain([HOSTILE + end for end in "abc"])), schedule):
        page = Page(render(result))
        assert HOSTILE[:-1] in page.text
        assert "\x1b" not in page.text
        assert not {name for name, _ in page.attributes} & {"onerror", "href"}
        sources = [value for name, value in page.attributes if name == "src"]
        assert all(source.startswith("data:image/png") for source in sources)
        assert bool(sources) == (render is html_report)


def test_a_long_table_is_cut_to_its_worst_rows_and_says_so():
    flow = opf.power_flow(synthetic(600))
    page = html_report(flow)
    first = re.search(r"1 pu first \(500 of 600\).*?<td>(\d+)</td>", page, re.DOTALL)
    assert first[1] == flow.buses.bus[flow.buses.vm_pu.idxmin()]


def test_a_notebook_shows_results_and_schedules_without_matplotlib():
    code = """
import sys, opfrelax as opf
from opfrelax.cli.schedule import EXAMPLE
assert "Lowest voltage" in opf.power_flow(opf.read("sce56"))._repr_html_()
assert "Peak" in opf.schedule(EXAMPLE / "requests.csv", EXAMPLE / "base_load.csv")._repr_html_()
assert "matplotlib" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_pyplot_is_never_loaded():
    code = """
import sys, opfrelax as opf
from opfrelax.plot.report import html_report
html_report(opf.power_flow(opf.read("sce56")))
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)
