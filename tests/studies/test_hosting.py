"""Hosting capacity against closed forms and power flows, and the proofs behind its bound."""

import json
from dataclasses import replace

import numpy as np
import pytest
from click.testing import CliRunner
from networks import random_multiphase, random_radial, two_bus
from pandas.testing import assert_frame_equal
from scipy.optimize import brentq

import opfrelax as opf
from opfrelax.circuit.ports import Setpoints
from opfrelax.cli.main import main
from opfrelax.plot.report import study_report
from opfrelax.powerflow.exact import solve_flow
from opfrelax.powerflow.tables import tables
from opfrelax.problem.controls import p_range
from opfrelax.studies.feeder import Feeder
from opfrelax.studies.hosting.ceiling import Ceiling, ruled_out
from opfrelax.studies.hosting.plant import NewPlant, with_plant

MODELS = (opf.LoadModel(), opf.LoadModel(p=((1, 1),), q=((1, 2),)))


def capacity(net, bus, **options):
    return opf.hosting_capacity(net, bus, workers=1, **options).iloc[0]


def outputs_at(v, z, load):
    """The two outputs, in kW, at which the far bus of `two_bus` is at v."""
    z, s = z / 100, load / 1000
    # |v² + z·conj(s − p)| = v, which is a quadratic in p.
    a = v**2 + z * s.conjugate()
    return 1000 * np.sort(
        np.roots([abs(z) ** 2, -2 * (a * z.conjugate()).real, abs(a) ** 2 - v**2])
    )


def flow_with(net, bus, kw, **wiring):
    return opf.power_flow(net.add(opf.Generator("plant", bus, kw=kw, **wiring)))


def assert_brackets(row, truth):
    assert row.status == "optimal"
    assert row.hosting_kw == pytest.approx(truth, rel=1e-5)
    assert truth < row.upper_bound_kw <= 1.01 * row.hosting_kw


def test_a_voltage_limit_in_closed_form():
    row = capacity(two_bus(), "b", vmax=1.03)
    assert_brackets(row, outputs_at(1.03, 2 + 4j, 1000 + 500j)[0])
    assert row.limit == "max voltage_pu at b (1)"


def test_outputs_beyond_a_forbidden_range_do_not_count():
    first, second = outputs_at(1.05, 2 + 4j, 1000 + 500j)
    assert flow_with(two_bus(), "b", 1.02 * second).vmax_pu < 1.05  # the voltage falls again
    assert_brackets(capacity(two_bus(), "b", vmax=1.05, max_kw=2 * second), first)


@pytest.mark.parametrize(
    ("z", "vmax", "max_kw"), [(300 + 800j, 1.05, 1e5), (2 + 5j, 1.05, 3e7), (2 + 6j, 1.0538, 4e4)]
)
def test_a_stretch_of_overvoltage_between_two_strides_is_not_passed(z, vmax, max_kw):
    net = two_bus().replace(
        branches=[opf.Line("ab", "a", "b", z)], loads=[opf.Load("town", "a", 1000)]
    )
    first, second = outputs_at(vmax, z, 0j)
    assert flow_with(net, "b", 1.02 * second).vmax_pu < vmax
    row = capacity(net, "b", vmax=vmax, max_kw=max_kw)
    assert row.hosting_kw == pytest.approx(first, rel=1e-5)


def test_every_device_that_is_moved_is_named():
    banks = [opf.Capacitor(f"bank{k}", "b", 50) for k in range(7)]
    net = two_bus(devices=[*banks, opf.Capacitor("off", "b", 50, setting=0)])
    message = capacity(net, "b", vmax=1.03).message
    assert all(repr(bank.name) in message for bank in banks) and "'off'" not in message
    as_found = brentq(lambda kw: flow_with(net, "b", kw).vmax_pu - 1.03, 0, 5000)
    assert f"With nothing moved, it is {as_found:.6g} kW" in message
    assert "moves" not in capacity(two_bus(), "b", vmax=1.03).message


def test_a_capacitor_is_switched_off_and_an_inverter_absorbs_but_is_not_curtailed():
    devices = [opf.Capacitor("cap", "b", 400), opf.Inverter("pv", "b", 500, 400, curtailable=True)]
    row = capacity(two_bus(devices=devices), "b", vmax=1.03)
    assert_brackets(row, outputs_at(1.03, 2 + 4j, 600 + 800j)[0])


@pytest.mark.parametrize(
    ("net", "room", "limit"),
    [
        (two_bus(max_amps=100), lambda f: 1 - f.branches.loading[0], "max current_amps at ab"),
        (two_bus(max_kva=2000), lambda f: 1 - f.branches.loading[0], "max power_kva at ab"),
        (
            two_bus().replace(sources=[opf.Source("grid", "a", kw_min=-300)]),
            lambda f: f.source_kw + 300,
            "min source_kw at grid",
        ),
    ],
)
def test_other_limits_against_power_flows(net, room, limit):
    row = capacity(net, "b")
    assert_brackets(row, brentq(lambda kw: room(flow_with(net, "b", kw)), 1000, 5000))
    assert row.limit.startswith(limit)


@pytest.mark.parametrize("seed", range(3))
def test_multiphase_output_is_balanced(seed):
    net = random_multiphase(seed, models=MODELS, delta=True).replace(devices=[])
    for row in opf.hosting_capacity(net, ["2", "5"], vmax=1.05, workers=1).itertuples():
        over = lambda kw, bus=row.bus: flow_with(net, bus, kw).vmax_pu - 1.05  # noqa: E731
        assert_brackets(row, brentq(over, 0, 1.3 * row.hosting_kw))


@pytest.mark.usefixtures("no_remedies")
def test_multiphase_devices_help():
    net = random_multiphase(1)
    bus = net.devices[0].bus
    row = capacity(net, bus, vmax=1.05)

    def status(kw):
        plant = opf.Generator("plant", bus, kw=kw, kw_min=kw, kw_max=kw, kvar_min=0, kvar_max=0)
        fixed = [replace(d, curtailable=False) if d.name == "pv" else d for d in net.devices]
        return opf.solve(net.replace(devices=[*fixed, plant]), vmax=1.05, gap=0.5).status

    assert row.status == "optimal" and flow_with(net, bus, row.hosting_kw).vmax_pu > 1.051
    assert status(0.999 * row.hosting_kw) == "optimal"
    assert status(row.upper_bound_kw) == "infeasible"


def test_an_ungrounded_feeder_gets_a_delta_plant():
    net = opf.read("ieee37")
    row = capacity(net, "741")
    buses = flow_with(net, "741", row.hosting_kw, connection="delta").buses
    own = buses[buses.bus == "741"]
    v = (own.vm_pu * np.exp(1j * np.radians(own.va_deg))).to_numpy()
    assert abs(v - np.roll(v, 1)).max() / np.sqrt(3) == pytest.approx(1.1, abs=1e-6)
    assert row.status == "optimal"


def test_a_mesh():
    net = random_radial(1).replace(devices=[]).add(opf.Line("loop", "0", "7", 1 + 1j))
    over = lambda kw: flow_with(net, "5", kw).vmax_pu - 1.02  # noqa: E731
    assert_brackets(capacity(net, "5", vmax=1.02), brentq(over, 0, 9000))


def plant_at(net, bus, **options):
    feeder = Feeder(net, [], options)
    return NewPlant(feeder.problem(with_plant(net, feeder.circuit, bus, 1e5), "cost"))


def random_flows(problem, count):
    r, random = problem.ports.ranges, np.random.default_rng(0)
    box = np.hstack([p_range(r), np.where(np.isfinite(r.q_per_p), 0, [r.q_min, r.q_max])])
    for _ in range(count):
        p, q = np.split(box[0] + (box[1] - box[0]) * random.beta(0.2, 0.2, box.shape[1]), 2)
        setpoints = problem.clipped(Setpoints(p + 1j * q, problem.ports.as_found.source))
        yield solve_flow(problem.ports, setpoints)


@pytest.mark.parametrize(
    "net",
    [
        *(random_radial(seed) for seed in range(2)),
        *(random_multiphase(seed, models=MODELS, delta=True) for seed in range(3)),
    ],
)
def test_an_output_that_only_just_meets_its_limits_is_never_ruled_out(net):
    """Each limit is set to just what a flow reaches, so any range that is too narrow will show."""
    problem = plant_at(net, "3").between(400, 400)
    for flow in random_flows(problem, 2):
        reached = tables(flow)
        kva = np.maximum(
            *(
                np.hypot(reached["branches"][f"kw_{e}"], reached["branches"][f"kvar_{e}"])
                for e in ("from", "to")
            )
        )
        vm, source = reached["buses"].groupby("bus").vm_pu, reached["sources"].iloc[0]
        tight = net.replace(
            buses=[replace(b, vmin=vm.min()[b.name], vmax=vm.max()[b.name]) for b in net.buses],
            branches=[
                replace(b, max_amps=amps + 1e-9, max_kva=s + 1e-9)
                for b, amps, s in zip(net.branches, reached["branches"].amps, kva, strict=True)
            ],
            sources=[
                replace(net.sources[0], kw_min=source.kw, kw_max=source.kw, kvar_max=source.kvar)
            ],
        )
        plant = plant_at(tight, "3")
        assert ruled_out(plant, 400, is_tree=True) in (None, Ceiling())
    assert ruled_out(plant, 700, is_tree=True).kw == 700


def test_a_plant_that_turns_its_voltages_far_is_still_proved():
    options = {"loads": "constant-power", "vmax": 1.13, "workers": 1}
    assert opf.hosting_capacity(opf.read("ieee13"), ["634"], **options).status[0] == "optimal"


def test_rows_for_a_bus_without_a_limit_a_dead_bus_and_a_broken_network(tmp_path):
    net = two_bus().add(opf.Bus("dead", 10))
    options = {"load_scale": [1, 3], "max_kw": 5000, "journal": tmp_path / "journal"}
    table = opf.hosting_capacity(net, ["a", "dead"], workers=1, **options)
    assert list(table.bus) == ["a", "dead"] * 2
    assert list(table.status) == ["feasible", "failed", "infeasible", "failed"]
    assert (table.hosting_kw[0], table.upper_bound_kw[0]) == (pytest.approx(5000), np.inf)
    assert "no source reaches" in table.message[1] and "Without any new solar" in table.message[2]
    assert_frame_equal(opf.hosting_capacity(net, ["a", "dead"], **options), table)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"buses": "c"}, "no bus 'c'"),
        ({"buses": []}, "no buses"),
        ({"max_kw": -1}, "max_kw must be"),
        ({"gap": 2}, "gap tolerance"),
    ],
)
def test_bad_input(options, cause):
    with pytest.raises(opf.InputError, match=cause):
        opf.hosting_capacity(two_bus(), **options)


def test_the_report_gives_the_cap_as_at_least_and_the_gap_in_percent():
    table = opf.hosting_capacity(two_bus(), ["a", "b"], vmax=1.03, max_kw=9000, workers=1)
    page = study_report(table)
    assert "at least 9000 kW at bus a" in page and "total load" not in page
    assert f"<td>{100 * table.gap[1]:.3g}%</td>" in page


def test_the_command(tmp_path):
    opf.write(two_bus(), path := tmp_path / "net.json")
    line = ["study", str(path), "--hosting-capacity", "--vmax=1.03", "--workers=1"]
    [row] = json.loads(CliRunner().invoke(main, [*line, "--json"]).stdout)["rows"]
    assert row["hosting_kw"] == pytest.approx(outputs_at(1.03, 2 + 4j, 1000 + 500j)[0])
    capped = CliRunner().invoke(main, [*line, "--max-kw=10", "--json"])
    assert json.loads(capped.stdout)["rows"][0]["upper_bound_kw"] is None
    printed = CliRunner().invoke(main, [*line, "--max-kw=10"]).stdout
    assert "at least 10 " in printed and "total load" not in printed
    assert "max voltage at b" in CliRunner().invoke(main, line).stdout


def test_a_bus_is_found_without_its_case():
    table = opf.hosting("ieee13", ["RG60", "rg60"], max_kw=10, workers=1)
    assert table["bus"].tolist() == ["rg60"]
