"""Each version of each saved format opens, whole."""

import json
import shutil
from dataclasses import replace
from pathlib import Path

import pytest
from networks import two_bus

import opfrelax as opf
from opfrelax.io import native
from opfrelax.network import controls

FIXTURES = Path(__file__).parents[1] / "fixtures"


def with_version_2_fields():
    abc = (1, 2, 3)
    rated = {"rated_amps": 180.0, "rated_kva": 3000.0, "from_amps_ratio": 0.5}
    tapped = {"tap": 1.025, "tap_range": (0.9, 1.1, 8), "tap_side": "to"}
    windings = [opf.Winding("mill", 11.0), opf.Winding("yard", 0.4)]
    curve = [(0.5, 1.0, 90.0), (0.5, -1.0, 80.0)]
    return opf.Network(
        name="harbour",
        buses=[
            opf.Bus("grid", 11.0, phases=abc, neutrals=(4,), start_vm_pu=1.01, start_va_deg=-2.0),
            opf.Bus("mill", 11.0, phases=abc),
            opf.Bus("yard", 0.4, phases=abc),
        ],
        sources=[
            opf.Source("supply", "grid", z_ohm=1j, returns=(4, 4, 4), pq_limits=curve[:1]),
            opf.Source("engine", "yard", z_ohm=0.1j, grounded=False),
            opf.Source("test set", "mill", amps=2.5),
        ],
        branches=[
            opf.Line("main", "grid", "mill", 0.3 + 0.4j, **rated, **tapped),
            opf.Switch(
                "tie", "grid", "mill", closed=False, z_ohm=0.2 + 0.1j, y_siemens=3e-6j, **rated
            ),
            opf.Regulator("booster", "grid", "mill", 1.0, **rated),
            opf.TwoPort(
                "link", "grid", "mill", [[2, -2], [-2, 2]], to_nodes=(1,), **rated, **tapped
            ),
            opf.Transformer("step", windings, 400.0, 4.0, rated_kva=440.0),
        ],
        devices=[
            opf.Capacitor("bank", "mill", 150.0, step_settings=(0.0, 0.25, 0.75, 1.0)),
            opf.Inverter(
                "roof",
                "yard",
                30.0,
                20.0,
                available_kw=36.0,
                kw_max=25.0,
                kvar_min=-13.0,
                kvar_max=12.0,
                wake_kw=6.0,
            ),
            opf.Generator("field", "mill", kw_max=80.0, solar=True, pq_limits=curve),
            opf.Generator("far end", "yard", dc_from="field", dc_loss_kw=1.0, dc_loss_percent=2.0),
            opf.Generator(
                "store",
                "yard",
                kwh=40.0,
                stored_kwh=9.0,
                min_kwh=4.0,
                rated_kw=12.0,
                charge_efficiency=0.9,
                discharge_efficiency=0.92,
            ),
        ],
    )


@pytest.mark.parametrize("saved", ["network_v2.json", "tables_v2"])
def test_a_version_2_network_opens(saved):
    assert opf.read(FIXTURES / saved) == with_version_2_fields()


def with_version_3_fields():
    line, tie, *rest = (net := with_version_2_fields()).branches
    net = net.replace(branches=[replace(line, locked=True), replace(tie, locked=True), *rest])
    return net.add(
        controls.CapacitorControl(
            "by kvar", "bank", "kvar", 90.0, -60.0, branch="main", ct_phase="mean", max_volts=128.0
        ),
        controls.RegulatorControl(
            "near", "main", 122.0, r_volts=3.0, pt_phase=2, reverse="neutral"
        ),
        controls.RegulatorControl(
            "far", "step", bus="yard", nodes=(1, 2), tap_winding=1, tap_range=(0.95, 1.05, 4)
        ),
        controls.InverterControl(
            "rule", "roof", volt_var=[(0.98, 0.5), (1.05, -1.0)], kvar_base=(12.0, 13.0)
        ),
        controls.UnmodelledControl("drift", "store", "curves on storage"),
    )


@pytest.mark.parametrize("saved", ["network_v3.json", "tables_v3"])
def test_a_version_3_network_opens(saved):
    assert opf.read(FIXTURES / saved) == with_version_3_fields()


@pytest.mark.parametrize("target", ["net.json", "net.xlsx", "tables"])
def test_every_field_reads_back(target, tmp_path):
    opf.write(with_version_3_fields(), tmp_path / target)
    assert opf.read(tmp_path / target) == with_version_3_fields()


def test_version_1_is_what_the_first_release_wrote():
    """Journals of that release hold a digest of this text."""
    saved = FIXTURES / "network_v1.json"
    assert native.dumps(opf.read(saved), version=1) == saved.read_text(encoding="utf-8")

    def keys(text):
        groups = [group for group in json.loads(text).values() if isinstance(group, list)]
        return {key for group in groups for part in group if type(part) is dict for key in part}

    assert keys(native.dumps(with_version_2_fields(), 1)) <= keys(saved.read_text("utf-8")) | {
        "kw_max"
    }


def test_version_2_is_what_the_second_release_wrote():
    saved = (FIXTURES / "network_v2.json").read_text(encoding="utf-8")
    assert native.dumps(with_version_3_fields(), version=2) == saved


NEW_IN_RESULT_3 = {"unserved_kw": None, "assumptions": [], "relaxation_bound": None}
NEW_IN_RESULT_3 |= {"price_parts": [], "shares": [], "conflict": []}
NEW_IN_RESULT_3 |= dict.fromkeys(["controls", "fairness", "fairness_cost"])


@pytest.mark.parametrize(("version", "lacking"), [(2, NEW_IN_RESULT_3), (3, {})])
def test_a_saved_result_opens(version, lacking):
    stored = json.loads((FIXTURES / f"result_v{version}.json").read_text()) | lacking
    opened = opf.read_result(FIXTURES / f"result_v{version}.json").to_dict()
    assert opened == {k: v for k, v in stored.items() if k not in ("format", "version", "columns")}


def test_a_version_1_result_does_not_claim_that_nothing_was_curtailed():
    assert opf.read_result(FIXTURES / "result_v1.json").curtailed_kw is None


@pytest.mark.parametrize(("version", "resumes"), [(1, True), (2, False), (3, False)])
def test_only_a_version_1_journal_overlooks_the_fields_that_it_never_knew(
    version, resumes, tmp_path
):
    def study(net):
        return opf.study(net, load_scale=(0.5, 1.0, 9.0), workers=1, journal=path)

    path, net = Path(shutil.copy(FIXTURES / f"study_v{version}.journal", tmp_path)), two_bus()
    assert list(study(net).status) == ["optimal", "optimal", "infeasible"]
    added = path.read_text().removeprefix((FIXTURES / path.name).read_text())
    assert [index for index, _ in json.loads(added)["rows"]] == [2]  # the one that was left
    rated = net.replace(branches=[replace(net.branches[0], rated_amps=400.0)])
    if resumes:
        assert len(study(rated)) == 3
    else:
        with pytest.raises(opf.InputError, match="a different study"):
            study(rated)
