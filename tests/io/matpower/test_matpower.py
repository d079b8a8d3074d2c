"""From MATPOWER's tables to a network."""

import codecs
import math
import random
import re

import numpy as np
import pytest
from outside import DATA, needs_data, reference

import opfrelax as opf
from opfrelax.io.parsing import text

CASE = """function mpc = three
% Café feeder
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
    10 3 0 0 0 0 1 1 5 100 1 1.1 0.9;
    20 2 8 3 0 0 1 1 0 100 1 1.1 0.9;
    35 1 6 2 1 4 1 1 0 20 1 1.05 0.95;
];
mpc.gen = [
    10 0 0 30 -30 1.02 100 1 40 0;
    20 5 1 Inf -Inf 1.01 100 1 9 2;
];
mpc.branch = [
    10 20 0.01 0.1 0.04 25 0 0 0 0 1 -360 360;
    20 35 0.02 0.2 0.01 0 0 0 0.95 3 1 -30 20;
];
mpc.gencost = [
    2 0 0 3 0.5 20 7;
    2 0 0 3 0 30 0;
];
mpc.bus_name = {'North'; 'Mill'; 'Quay'};
define_constants;
"""


@pytest.fixture
def read(tmp_path):
    def read(extra="", case=CASE):
        path = tmp_path / "three.m"
        path.write_bytes(case if isinstance(case, bytes) else (case + extra).encode())
        return opf.read(path)

    return read


def add_gen(row, cost="2 0 0 1 0 0 0"):
    return f"mpc.gen(end+1, :) = [{row}]; mpc.gencost(end+1, :) = [{cost}];"


def names(parts):
    return [part.name for part in parts]


def noted(net, words):
    return any(words in note for note in net.notes)


def test_buses_loads_and_shunts(read):
    net = read()
    assert (net.name, net.kind, net.base_mva, net.notes) == ("three", "single-phase", 50, ())
    assert net.buses[2] == opf.Bus("35", 20, vmin=0.95, vmax=1.05, start_vm_pu=1)
    assert net.loads == (opf.Load("load20", "20", 8e3, 3e3), opf.Load("load35", "35", 6e3, 2e3))
    assert net.shunts == (opf.Shunt("shunt35", "35", pytest.approx((1 + 4j) / 20**2)),)


def test_branches_are_on_the_base_of_their_to_bus(read):
    line, transformer = read().branches
    assert line == opf.Line("branch1", "10", "20", 2 + 20j, y_siemens=2e-4j, max_kva=25e3)
    assert transformer.z_ohm == pytest.approx(0.16 + 1.6j)
    assert transformer.y_siemens == pytest.approx(0.00125j)
    assert (transformer.ratio, transformer.shift_deg, transformer.max_kva) == (4.75, 3, None)


def test_generators(read):
    net = read()
    (source,), (generator,) = net.sources, net.devices
    assert (source.name, source.vm_pu, source.va_deg, source.adjustable) == ("gen1", 1.02, 5, True)
    assert (source.kw_min, source.kw_max, source.kvar_min, source.kvar_max) == (0, 4e4, -3e4, 3e4)
    assert source.cost(2000) == pytest.approx(0.5 * 4 + 20 * 2 + 7)
    cost = opf.PolynomialCost((0, 0.03))
    assert generator == opf.Generator(
        "gen2", "20", kw=5e3, kvar=1e3, kw_min=2e3, kw_max=9e3, vm_pu=1.01, cost=cost
    )


def test_power_flow_balances_the_per_unit_equations_with_opposed_taps(read):
    net = read("mpc.branch(3, :) = [35 20 0.03 0.25 0.02 0 0 0 1.04 -2 1 0 0];")
    table = opf.power_flow(net).buses
    v = table["vm_pu"].to_numpy() * np.exp(1j * np.radians(table["va_deg"].to_numpy()))
    forward, backward = 0.95 * np.exp(1j * np.radians(3)), 1.04 * np.exp(1j * np.radians(-2))
    current = (v[2] - v[1] / forward) / (0.02 + 0.2j) + 0.005j * v[2]
    inner = v[2] / backward
    current += ((inner - v[1]) / (0.03 + 0.25j) + 0.01j * inner) / backward.conjugate()
    current += (1 + 4j) / 50 * v[2]
    assert v[2] * current.conjugate() == pytest.approx(-(6 + 2j) / 50, abs=1e-7)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ("0 0", (None, None)),
        ("-360 360", (None, None)),
        ("-Inf Inf", (None, None)),
        ("0 30", (0, 30)),
        ("-30 0", (-30, 0)),
        ("0 360", (0, None)),
        ("-400 15", (None, 15)),
    ],
)
def test_angle_limits(read, given, expected):
    line = read(f"mpc.branch(1, [ANGMIN ANGMAX]) = [{given}];").branches[0]
    assert (line.angle_min_deg, line.angle_max_deg) == expected


@pytest.mark.parametrize(
    ("given", "expected"), [("0 0", (None, None)), ("0 2", (0, 2)), ("-Inf Inf", (0, None))]
)
def test_voltage_limits(read, given, expected):
    bus = read(f"mpc.bus(3, [VMIN VMAX]) = [{given}];").buses[2]
    assert (bus.vmin, bus.vmax) == expected


def test_infinite_rating_and_tiny_impedance(read):
    line = read("mpc.branch(1, [BR_R BR_X RATE_A]) = [0 1e-8 Inf];").branches[0]
    assert (line.z_ohm, line.max_kva) == (pytest.approx(2e-6j), None)


def test_base_voltage_of_zero_changes_no_result(read):
    net = read("mpc.bus(2:3, BASE_KV) = 0;")
    assert net.buses[1].kv == 1 and noted(net, "bus 20, 35: baseKV is 0")
    assert opf.power_flow(net).loss_kw == pytest.approx(opf.power_flow(read()).loss_kw)


def test_statements_convert_ohms_and_kilowatts(read):
    net = read(
        """
        mpc.baseMVA = 50/3;
        volts = mpc.bus(1, BASE_KV) * 1e3;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / mpc.baseMVA / 1e6);
        mpc.bus(:, QD) = mpc.bus(:, PD) * sin(acos(0.8)) / 1e3;
        mpc.bus(:, PD) = mpc.bus(:, PD) * 0.8 / 1e3;
        """
    )
    assert net.branches[0].z_ohm == pytest.approx(0.01 + 0.1j)
    assert (net.loads[0].kw, net.loads[0].kvar) == pytest.approx((6.4, 4.8))


def test_rows_out_of_service_go_and_the_rest_keep_their_numbers(read):
    net = read(
        "mpc.branch = mpc.branch([1 1 2], :); mpc.branch(1, BR_STATUS) = 0;"
        + add_gen("35 1 0 1 -1 1.03 100 1 2 0", "2 0 0 2 44 0 0")
        + "mpc.gen(2, GEN_STATUS) = 0;"
    )
    assert names(net.branches) == ["branch2", "branch3", "branch1"] and not net.branches[2].closed
    (generator,) = net.devices
    assert (generator.name, generator.vm_pu, generator.cost(1e3)) == ("gen3", None, 44)


def test_isolated_bus_takes_its_parts_with_it(read):
    net = read("mpc.bus(3, BUS_TYPE) = NONE;" + add_gen("35 1 0 1 -1 1 100 1 2 0"))
    kept = names((*net.buses, *net.branches, *net.loads, *net.shunts, *net.devices))
    assert kept == ["10", "20", "branch1", "load20", "gen2"]
    assert noted(net, "6 MW") and noted(net, "branch row 2") and noted(net, "gen row 3")


def test_several_reference_buses(read):
    net = read("mpc.bus(2, [BUS_TYPE VMIN VMAX]) = [REF 1.01 1.01];")
    assert [(s.bus, s.adjustable) for s in net.sources] == [("10", True), ("20", False)]


@pytest.mark.parametrize("change", ["mpc.bus(1, BUS_TYPE) = PQ;", "mpc.gen(1, GEN_STATUS) = 0;"])
def test_first_pv_bus_stands_in_for_a_missing_reference(read, change):
    net = read(change)
    assert names(net.sources) == ["gen2"] and noted(net, "bus 20: the first PV bus")
    assert all(device.vm_pu is None for device in net.devices)


def test_last_generator_sets_the_voltage_and_first_is_the_source(read):
    net = read(add_gen("10 1 0 1 -1 1.04 100 1 2 0") + add_gen("20 1 0 1 -1 1.03 100 1 2 0"))
    held = {part.name: part.vm_pu for part in (*net.sources, *net.devices)}
    assert held == {"gen1": 1.04, "gen2": 1.03, "gen3": None, "gen4": 1.03}
    assert names(net.sources) == ["gen1"] and noted(net, "gen row 1, 2: VG")


@pytest.mark.parametrize(
    ("q", "power_factor"), [("-1.5 0 -3", 0.8), ("1.5 3 0", -0.8), ("0 0 0", 1)]
)
def test_dispatchable_load(read, q, power_factor):
    net = read(add_gen(f"35 -2 {q} 1 100 1 0 -4", "2 0 0 3 1 50 0"))
    load = net.devices[1]
    assert (load.kw_min, load.kw_max, load.kw, load.power_factor) == (0, 4e3, 2e3, power_factor)
    assert load.cost(2e3) == pytest.approx(4 - 100)
    assert net.notes == ()


def test_dispatchable_load_with_a_piecewise_cost(read):
    costs = "mpc.gencost(3, 1:10) = [1 0 0 3 -4 -100 -1 -40 0 0];"
    load = read(add_gen("35 0 0 0 0 1 100 1 0 -4") + costs).devices[1]
    assert load.cost == opf.PiecewiseCost([(0, 0), (1e3, -40), (4e3, -100)])


@pytest.mark.parametrize(
    ("row", "kind", "note"),
    [
        ("20 -2 0 0 0 1.01 100 1 0 -4", opf.Generator, None),
        ("20 -2 -1 0 -2 1.01 100 1 0 -4", opf.FlexibleLoad, "holds no bus voltage"),
        ("35 -2 0 1 -1 1 100 1 0 -4", opf.Generator, "no power factor"),
        ("35 -2 0 0 -1 1 100 1 0 -4", opf.FlexibleLoad, "QG gives way"),
    ],
)
def test_unusual_dispatchable_loads(read, row, kind, note):
    net = read(f"mpc.gen(2, :) = [{row}];")
    assert type(net.devices[0]) is kind
    assert noted(net, note) if note else net.devices[0].vm_pu == 1.01


@pytest.mark.parametrize(
    ("row", "expected"),
    [
        ("2 0 0 2 30 4 99 NaN", opf.PolynomialCost((4, 0.03))),
        ("2 0 0 4 0 0 30 4", opf.PolynomialCost((4, 0.03))),
        ("2 0 0 0 5 5 5 5", opf.PolynomialCost((0,))),
        ("1 0 0 2 0 0 9 90 5 5", opf.PiecewiseCost([(0, 0), (9e3, 90)])),
        ("1 0 0 3 0 0 9 90 9 90", opf.PiecewiseCost([(0, 0), (9e3, 90)])),
        ("1 0 0 4 0 0 2 66.667 3 100 4 200", opf.PiecewiseCost([(0, 0), (3e3, 100), (4e3, 200)])),
        ("1 0 0 3 0 0 2 70 3 100", opf.PiecewiseCost([(0, 0), (2e3, 70), (3e3, 100)])),
    ],
)
def test_costs(read, row, expected):
    assert read(f"mpc.gencost = [{row}; {row}];").sources[0].cost == expected


def test_second_block_of_costs_is_reactive(read):
    net = read("mpc.gencost(3:4, :) = [2 0 0 2 1 0 0; 2 0 0 2 2 0 0];")
    assert [part.kvar_cost(1e3) for part in (*net.sources, *net.devices)] == [1, 2]
    assert read("mpc.gencost = [];").sources[0].cost is None


@pytest.mark.parametrize(
    "harmless",
    [
        "mpc.dcline = [10 20 0 5 5];",
        "mpc.A = []; mpc.reserves = struct();",
        "mpc.gen(1, PC1:QC2MAX) = [0 40 -50 50 -30 30];",
        "mpc.gen(3, 1:16) = [20 0 0 9 -9 1 100 0 9 0 0 9 -9 9 -1 1]; mpc.gencost(3, 1) = 2;",
        "mpc.areas = [1 10]; mpc.version = 2;",
        "return;\nend",
    ],
)
def test_parts_without_effect_are_accepted(read, harmless):
    assert read(harmless).replace(notes=()) == read()


@pytest.mark.parametrize(
    ("change", "note"),
    [
        ("mpc.branch(3, :) = mpc.branch(1, :); mpc.branch(3, 11) = 0;", "branch row 3: out of"),
        ("mpc.gen(2, GEN_STATUS) = 0;", "gen row 2: out of service"),
        ("mpc.dcline = [10 20 0];", "dcline row 1: out of service"),
        ("mpc.branch(1, RATE_C) = 31;", "branch row 1: RATE_B and RATE_C"),
        ("mpc.reserves.req = 5;", "field reserves: reserve requirements are not used"),
        ("mpc.if.map = [1 1];", "field if: interface limits are not used"),
        ("mpc.gen(2, RAMP_30) = 4;", "gen row 2: ramp rates"),
        ("mpc.gen(2, APF) = 0.5;", "gen row 2: participation"),
        ("mpc.gencost(1, STARTUP) = 900;", "gencost row 1: start-up"),
        ("mpc.branch(1, 23) = 0.1;", "branch column 23: not one of"),
        ("mpc.gen(1, PC2) = 40;", "gen row 1: the capability curve encloses no area"),
        ("mpc.genfuel = {'solar'};", "field genfuel: does not have one label"),
        ("mpc.genfuel = {'solar', 'ng'};", "gen row 1: solar, but as the reference"),
    ],
)
def test_what_is_not_used_gets_one_note(read, change, note):
    (found,) = read(change).notes
    assert found.startswith(note)


@pytest.mark.parametrize(
    ("labels", "solar"),
    [
        ("mpc.genfuel = {\n'coal';\n'solar'; % not 'wind'\n'ng';\n};", [True, False]),
        ("mpc.gentype = {'ST', 'WT', 'PV'};", [False, True]),
    ],
)
def test_solar_labels(read, labels, solar):
    net = read(add_gen("35 1 0 1 -1 1 100 1 2 0") + labels)
    assert [device.solar for device in net.devices] == solar


def test_unknown_field_is_noted(read):
    assert read("mpc.owner = 'us';").notes == ("field owner: not used",)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("mpc.dcline = [10 20 0; 10 35 1];", "dcline has 3 columns"),
        ("mpc.A = [1 0];", "user constraints"),
        ("mpc.N = [1 0];", "user costs"),
        ("mpc.userfcn.status.reserves = 1;", "callbacks"),
        ("mpc.dcline(1, 1:17) = 1;", "dcline row 1, F_BUS = 1: there is no such bus"),
        ("mpc.dcline = [10 20 ones(1, 15)];", "dcline row 1, LOSS1 = 1: must be below 1"),
        ("mpc.version = '3';", "version"),
        ("mpc.baseMVA = 0;", "baseMVA"),
        ("mpc.bus = 'none';", "'bus' must hold numbers"),
        ("mpc.bus(:, end) = [];", "bus has 12 columns"),
        ("mpc.bus(3, BUS_I) = 10;", "bus row 3, BUS_I = 10: an earlier row"),
        ("mpc.bus(3, BUS_I) = 2.5;", "whole number"),
        ("mpc.bus(2, BUS_TYPE) = 7;", "bus row 2, BUS_TYPE = 7"),
        ("mpc.bus(2, PD) = NaN;", "bus row 2, PD = nan"),
        ("mpc.bus(2, VMIN) = 1.2;", "Bus '20', vmin"),
        ("mpc.branch(2, T_BUS) = 36;", "branch row 2, T_BUS = 36: there is no such bus"),
        ("mpc.branch(2, BR_STATUS) = 2;", "must be 0 or 1"),
        ("mpc.branch(2, BR_X) = Inf;", "must be finite"),
        ("mpc.gen(:, GEN_STATUS) = 0;", "no reference or PV bus"),
        ("mpc.gen(1, [QMAX PMAX PMIN]) = [0 0 -1];", "cannot supply a reference bus"),
        ("mpc.gencost(3, :) = 2;", "gencost has 3 rows"),
        ("mpc.gencost(2, NCOST) = 4;", "gencost row 2, NCOST = 4"),
        ("mpc.gencost(2, 1:8) = [1 0 0 2 5 0 4 1];", "gencost row 2: needs two"),
        ("mpc = scale_load(2, mpc);", "line 24: 'scale_load'"),
        ("mpc = 3;", "not a MATPOWER case"),
    ],
)
def test_refusal_names_file_and_cause(read, change, message):
    with pytest.raises(opf.InputError, match=f"(?s)three.m: .*{re.escape(message)}"):
        read(change)


def test_other_struct_names_scripts_and_version_1(read):
    net = read()
    assert read(case=CASE.replace("mpc", "grid")) == net
    assert read(case=CASE.replace("mpc", "grid").split("\n", 1)[1]) == net
    old = CASE.replace("mpc.", "").replace("mpc", "[baseMVA, bus, gen, branch, areas, gencost]")
    assert read(case=old).sources == net.sources
    assert read(case=old).branches[1].angle_min_deg is None
    assert noted(read(case=CASE.replace("mpc.version", "%")), "read as version 1")


@pytest.mark.parametrize("ending", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-be", "utf-32", "latin-1"])
def test_encodings_and_line_endings(read, encoding, ending):
    assert read(case=CASE.replace("\n", ending).encode(encoding)) == read()


def test_decoding_falls_back_to_windows_1252():
    assert text.decode(b"\x80 \xe9 \x81") == "€ é \x81"


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not a MATPOWER case"),
        (b"MATLAB 5.0\x00\x01\x02", "not a text file"),
        (codecs.BOM_UTF16_LE + b"a\x00b", "not valid UTF-16"),
        (CASE[: CASE.index("35 1")].encode(), r"line 5: '\[' is never closed"),
        (CASE[: CASE.index("mpc.branch")].encode(), "has no 'branch'"),
    ],
)
def test_damaged_files(read, data, message):
    with pytest.raises(opf.InputError, match=message):
        read(case=data)


def test_oversized_file(read, monkeypatch):
    monkeypatch.setattr("opfrelax.io.matpower.limits.MOST_BYTES", 100)
    with pytest.raises(opf.InputError, match="larger than the limit"):
        read()


STATEMENTS = """k = find(mpc.bus(:, PD) > 0 & ~isinf(mpc.bus(:, VMAX)));
if ~isempty(k), mpc.bus(k, [PD QD]) = mpc.bus(k, 3:4) .* max(ones(numel(k), 2), 0.5)'; end
mpc.gen(end+1, :) = [35 -2 -1 0 -2 1 100 1 0 -4];
mpc.gencost(3, 1:10) = [1 0 0 3 -4 -90 -1 -40 0 0];
mpc.gen(1, PC1:QC2MAX) = [0 40 -20 30 -10 15]; mpc.gentype = {'ST'; 'PV'; 'DL'};
mpc.dcline = [10 35 1 2 0 0 0 1.02 1 -3 4 -1 1 -1 1 0.1 0.02]; mpc.dclinecost = [2 0 0 2 3 0];
"""
NUMBERS = ["0", "-1", "1", "2", "3", "4", "0.5", "1e308", "1e-320", "Inf", "-Inf", "NaN"]
WORDS = ["[]", "{}", "'a'", "mpc", "k", "end", "true", "zeros", "sum", "struct", "if", "...", ""]
PIECES = [*NUMBERS, *WORDS, *"()[]:;,'=^/-%.\n"]


def mutant(rng):
    tokens = re.findall(r"[\d.]*\d|\w+|\s+|.", CASE + STATEMENTS)
    numbers = [k for k, token in enumerate(tokens) if token[-1].isdigit()]
    for _ in range(rng.randint(1, 3)):
        if rng.random() < 0.6:
            tokens[rng.choice(numbers)] = rng.choice(NUMBERS)
        else:
            tokens[int(len(tokens) * math.sqrt(rng.random()))] = rng.choice(PIECES)
    return "".join(tokens)


def test_any_mutation_gives_a_network_or_an_input_error(read):
    rng, outcomes = random.Random(1), set()
    for _ in range(500):
        try:
            outcomes.add(type(read(case=mutant(rng))))
        except opf.InputError:
            outcomes.add(opf.InputError)
    assert outcomes == {opf.Network, opf.InputError}


@needs_data
@pytest.mark.parametrize("case", reference("matpower"))
def test_agrees_with_matpower(case):
    expected = {key: float(v) for key, v in reference("matpower")[case].items() if v[:1].isdigit()}
    net = opf.read(DATA / "matpower" / f"{case}.m")
    flow, kv = opf.power_flow(net), {bus.name: bus.kv for bus in net.buses}
    in_service = [branch for branch in net.branches if getattr(branch, "closed", True)]
    found = {
        "buses": len(net.buses),
        "branches_in_service": len(in_service),
        "reference_buses": len(net.sources),
        "load_mw": sum(load.kw for load in net.loads) / 1e3,
        "load_mvar": sum(load.kvar for load in net.loads) / 1e3,
        "sum_r_pu": sum(b.z_ohm.real * net.base_mva / kv[b.to_bus] ** 2 for b in in_service),
        "pf_loss_kw": flow.loss_kw,
        "pf_vmin_pu": flow.vmin_pu,
    }
    assert found == pytest.approx({key: expected[key] for key in found}, rel=1e-6)


@needs_data
@pytest.mark.parametrize("case", reference("pglib"))
def test_reads_pglib(case):
    net = opf.read(DATA / "pglib" / f"{case}.m")
    assert len(net.buses) == int(re.search(r"case(\d+)", case)[1])
    assert all(part.cost is not None for part in (*net.sources, *net.devices))
