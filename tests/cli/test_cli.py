import json
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest
from click.testing import CliRunner
from networks import random_radial, two_bus

import opfrelax as opf
from opfrelax.cli import common
from opfrelax.cli.main import main

FIXTURES = Path(__file__).parents[1] / "fixtures"
FLOW_KEYS = {
    "loss_kw",
    "source_kw",
    "vmin_pu",
    "vmax_pu",
    "seconds",
    "buses",
    "branches",
    "devices",
}
FEEDER = """
new circuit.tiny basekv=12.47
new line.a bus1=sourcebus bus2=b length=5
new load.d bus1=b kv=12.47 kw=900 kvar=600
new capacitor.c bus1=b kv=12.47 kvar=900
"""


def run(*arguments):
    return CliRunner().invoke(main, [str(a) for a in arguments], catch_exceptions=False)


def strict_json(text):
    return json.loads(text, parse_constant=lambda word: pytest.fail(f"{word} is not JSON"))


def saved(tmp_path, net):
    opf.write(net, tmp_path / "net.json")
    return tmp_path / "net.json"


def test_solve_prints_one_strict_json_object():
    outcome = run("solve", "ieee13", "--method", "bfm-sdp", "--loads", "constant-power", "--json")
    result = strict_json(outcome.stdout)
    assert outcome.exit_code == 0
    assert set(result) >= {
        "status",
        "method",
        "objective",
        "lower_bound",
        "gap",
        "rank_ratio",
        *FLOW_KEYS,
    }
    assert set(result["seconds"]) == {"read", "build", "solve", "verify"}
    assert (result["status"], result["method"], len(result["buses"])) == ("optimal", "bfm-sdp", 41)
    assert result["gap"] == pytest.approx(
        1 - result["lower_bound"] / result["objective"], abs=1e-15
    )


@pytest.mark.parametrize("method", ["exact", "linear"])
def test_powerflow_json(method):
    result = strict_json(run("powerflow", "ieee37", "--method", method, "--json").stdout)
    assert set(result) >= FLOW_KEYS and "status" not in result
    assert set(result["buses"][0]) == {"bus", "phase", "vm_pu", "va_deg"}


def test_the_summary_shows_set_points_and_binding_limits():
    text = run("solve", "sce56", "--vmin", 0.995).stdout
    for words in ("optimal", "Lower bound", "Gap", "0.9950 pu at 12.1", "pv45", "Binding limits"):
        assert words in text


def test_infeasible_exits_with_1_and_shows_no_voltages():
    outcome = run("solve", "sce47", "--vmin", 1.04, "--json")
    result = strict_json(outcome.stdout)
    assert (outcome.exit_code, result["status"], result["buses"]) == (1, "infeasible", [])
    assert result["limits"][0]["violation"] > 0.03 and result["conflict"]


@pytest.mark.parametrize(
    ("net", "arguments", "words"),
    [
        (
            random_radial(0).add(opf.Line("tie", "2", "7", 1j)),
            ["--method", "bfm-sdp"],
            "closes a loop",
        ),
        (two_bus().add(opf.Bus("c", 10), opf.Load("far", "c", 1)), [], "no source reaches 'far'"),
        (two_bus(), ["--vmin", 1.2], "vmin 1.2 is above vmax 1.1"),
        (two_bus(), ["--vmin", "nan"], "vmin must be"),
        (two_bus(), ["--objective", "cost"], "no source or device has a cost"),
        (two_bus(), ["--solver", "guess"], "solver must be"),
        (two_bus(), ["--discrete", "fuses"], "not 'fuses'"),
    ],
)
def test_bad_input_exits_with_2(tmp_path, net, arguments, words):
    outcome = run("solve", saved(tmp_path, net), *arguments, "--json", "--out", tmp_path / "out")
    assert (outcome.exit_code, outcome.stdout) == (2, "")
    assert words in outcome.stderr and "net.json" in outcome.stderr
    assert not (tmp_path / "out").exists()


def test_missing_and_cut_off_files_exit_with_2(tmp_path):
    path = saved(tmp_path, two_bus())
    path.write_text(path.read_text()[:-40])
    for case in (path, tmp_path / "absent.dss", "ieee14"):
        outcome = run("solve", case)
        assert outcome.exit_code == 2 and str(case) in outcome.stderr


def test_a_power_flow_without_a_solution_exits_with_1(tmp_path):
    outcome = run("powerflow", saved(tmp_path, two_bus(kw=1e6)))
    assert outcome.exit_code == 1 and "no solution" in outcome.stderr


def test_out_writes_tables_in_which_names_stay_text(tmp_path):
    path = saved(tmp_path, two_bus(devices=[opf.Capacitor("=1+1\x1b[2J", "b", 100)]))
    outcome = run("solve", path, "--out", tmp_path / "out", "--report", tmp_path / "page.html")
    assert "\x1b" not in outcome.stdout
    assert pd.read_csv(tmp_path / "out" / "devices.csv").device[0].startswith("'=1+1")
    assert len(pd.read_csv(tmp_path / "out" / "buses.csv")) == 2
    assert "optimal" in (tmp_path / "page.html").read_text(encoding="utf-8")


@pytest.mark.usefixtures("no_remedies")
def test_out_writes_a_script_for_opendss_and_leaves_no_stale_one(tmp_path):
    (master := tmp_path / "master.dss").write_text(FEEDER)
    script = tmp_path / "out" / "setpoints.dss"
    assert run("solve", master, "--out", script.parent).exit_code == 0
    assert "capacitor" in script.read_text().lower()
    assert run("solve", master, "--out", script.parent, "--vmin", 1.08).exit_code == 1
    assert "capacitor" not in script.read_text().lower()


def test_a_folder_that_cannot_be_written_leaves_nothing_half_done(tmp_path):
    (tmp_path / "devices.csv").mkdir()
    outcome = run("solve", "sce47", "--out", tmp_path)
    assert outcome.exit_code == 2 and "devices.csv: cannot write" in outcome.stderr
    assert "optimal" in outcome.stdout
    assert [path.name for path in tmp_path.iterdir()] == ["devices.csv"]


@pytest.mark.parametrize(
    "solve", [opf.power_flow, opf.solve, lambda net: opf.solve(net, vmin=1.05)]
)
def test_a_saved_result_opens_whole(tmp_path, solve):
    result = solve(random_radial(1))
    opf.write_result(result, tmp_path)
    assert opf.read_result(tmp_path).to_dict() == result.to_dict()


def test_a_version_1_result_opens(tmp_path):
    result = opf.read_result(FIXTURES / "result_v1.json")
    stored = json.loads((FIXTURES / "result_v1.json").read_text())
    for key in stored.keys() - {"format", "version", "columns"}:
        assert result.to_dict()[key] == stored[key]
    (tmp_path / "result.json").write_text(json.dumps({**stored, "version": 4}))
    with pytest.raises(opf.InputError, match="upgrade"):
        opf.read_result(tmp_path)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"gap"', '"gaps"', "the key 'gap' is missing"), ('"version": 1', '"version": "1"', "whole")],
)
def test_a_damaged_result_names_the_cause(old, new, message, tmp_path):
    text = (FIXTURES / "result_v1.json").read_text()
    (tmp_path / "result.json").write_text(text.replace(old, new))
    with pytest.raises(opf.InputError, match=message):
        opf.read_result(tmp_path)


def test_progress_goes_to_stderr(monkeypatch):
    monkeypatch.setattr(common, "_QUIET_SECONDS", 0.0)
    outcome = run("solve", "sce47", "--json")
    assert "reading sce47" in outcome.stderr
    assert strict_json(outcome.stdout)["status"] == "optimal"


def test_cases_and_convert(tmp_path):
    assert {"sce47", "sce56", "ieee13", "ieee34", "ieee37", "ieee123"} <= set(
        run("cases").stdout.split()
    )
    assert run("convert", "ieee34", tmp_path / "copy.json").exit_code == 0
    assert opf.read(tmp_path / "copy.json") == opf.read("ieee34")


PAST_THE_FAST_PATH = {
    "highspy",
    "clarabel",
    "opfrelax.solving.portfolio.bounding",
    "opfrelax.relaxations.registry",
    "opfrelax.powerflow.controls",
}


@pytest.mark.parametrize(
    ("arguments", "heavy"),
    [
        (["--help"], {"cvxpy", "opendssdirect", "dss", "numpy"}),
        (["solve", "sce56"], {"cvxpy", "dss", "matplotlib", *PAST_THE_FAST_PATH}),
        (["solve", "ieee13"], {"cvxpy", "dss", "matplotlib", *PAST_THE_FAST_PATH}),
    ],
)
def test_nothing_heavy_loads_unless_it_is_needed(arguments, heavy):
    code = (
        "import sys; from opfrelax.cli.main import main;"
        f"main({arguments}, standalone_mode=False); print(*sys.modules, file=sys.stderr)"
    )
    outcome = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    assert "opfrelax.cli.main" in outcome.stderr.split()
    assert not heavy & set(outcome.stderr.split())


def test_opendss_lengths_and_capacitor_steps_are_kept(tmp_path):
    script = FEEDER.replace("length=5", "length=2 units=mi") + "edit capacitor.c numsteps=3\n"
    (master := tmp_path / "master.dss").write_text(script)
    net = opf.read(master)
    assert (net.branches[0].length_km, net.devices[0].steps) == (pytest.approx(3.218688), 3)
    result = strict_json(
        run("solve", saved(tmp_path, net), "--discrete", "capacitors", "--json").stdout
    )
    assert [row["setting"] for row in result["devices"]] == pytest.approx([2 / 3] * 3)


def test_limits_are_named_in_words():
    outcome = CliRunner().invoke(main, ["solve", "ieee13", "--vmax", "1.02"])
    text = " ".join(outcome.stdout.split())
    assert "the voltage at 'rg60' (phase 3) is 1.056" in text
    assert "over its limit of 1.02 pu" in text
    assert "voltage (pu) rg60" in text and "voltage_pu" not in text


def test_certify_takes_the_base_voltage_of_a_table(tmp_path):
    (table := tmp_path / "feeder.csv").write_text("from,to,r,x,p,q\n1,2,0.3,0.2,100,60\n")
    outcome = CliRunner().invoke(main, ["certify", str(table), "--kv", "11", "--no-solve"])
    assert outcome.exit_code == 0 and "Guaranteed by Theorem 6.2" in outcome.stdout


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="needs a device that is always full")
@pytest.mark.parametrize("words", [["powerflow", "sce56", "--json"], ["cases"], ["--help"]])
def test_a_full_disk_gets_one_line(words):
    with Path("/dev/full").open("w") as full:
        command = [sys.executable, "-m", "opfrelax", *words]
        ended = subprocess.run(command, stdout=full, stderr=subprocess.PIPE, text=True, check=False)
    said = [line for line in ended.stderr.splitlines() if not line.startswith("[")]  # progress
    assert said == ["error: cannot write the output: No space left on device"]
    assert ended.returncode == 2


def test_dispatch_may_be_repeated_and_an_idle_kind_is_noted():
    words = ["solve", "sce56", "--dispatch", "loads", "--dispatch", "solar", "--json"]
    result = json.loads(CliRunner().invoke(main, words).stdout)
    assert "The network has no loads to dispatch." in result["notes"]
    assert {row["name"] for row in result["changes"]} == {"pv45"}
