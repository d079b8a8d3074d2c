import csv
import dataclasses
import math
import random
import shutil
from pathlib import Path

import openpyxl
import pytest
from click.testing import CliRunner
from outside import DATA, needs_data

import opfrelax as opf
from opfrelax.cli.networks import convert
from opfrelax.io.tables.layout import COMPONENTS
from opfrelax.network.validation import ALL_GROUPS, GROUPS

FIXTURES = Path(__file__).parents[1] / "fixtures"
V1 = FIXTURES / "tables_v1"
TARGETS = pytest.mark.parametrize("target", ["folder", "book.xlsx"])
FEEDER = "from,to,r,x,p,q\n1,2,0.5,0.25,100,60\n2,3,1.5,0.75,90,40\n"


def symmetric(own, mutual):
    return [[own if i == j else mutual for j in range(3)] for i in range(3)]


def test_version_1_reads_as_it_always_has():
    net = opf.read(V1)
    parts = {part.name: part for group in GROUPS for part in getattr(net, group)}
    mixed = opf.LoadModel(
        [(0.5, 2), (0.5, 0)], [(1, 1)], [opf.LoadPiece(0, 0.5, [(1, 2)], [(1, 2)])]
    )
    windings = [
        opf.Winding("grid", 20, connection="delta", r_percent=0.5),
        opf.Winding("007", 0.4, r_percent=0.5, tap=1.025),
    ]
    expected = [
        opf.Bus("007", 0.4, phases=(1, 2, 3), vmin=0.95, vmax=1.05, xy=(1, 0.5)),
        opf.Bus("far", 0.4, phases=(1, 2, 3), neutrals=(4,)),
        opf.Source(
            "utility", "grid", vm_pu=1.02, z_ohm=symmetric(0.1 + 0.5j, 0.125j), kw_max=900,
            cost=opf.PolynomialCost((0, 0.25)),
        ),
        opf.Transformer("main", windings, 630, 4, tap_range=(0.95, 1.05, 4)),
        opf.Regulator("boost", "007", "reg", (1.01, 1, 0.99)),
        opf.Line(
            "far-spur", "far", "spur", [[0.2 + 0.1j, 0.05], [0.04, 0.2 + 0.1j]],
            from_nodes=(3, 1), to_nodes=(3, 1),
        ),
        opf.Switch("tie", "007", "spur", from_nodes=(3, 1), to_nodes=(3, 1), closed=False),
        opf.TwoPort("link", "spur", "end", [[4 - 2j, -4 + 2j], [-4 + 2j, 4 - 2j]]),
        opf.Shunt("earth", "far", 2, nodes=(4,)),
        opf.Load("shop", "far", 30, 10, model=mixed),
        opf.Load("loadend", "end", 2),
        opf.Capacitor("bank", "far", 15, setting=0.5),
        opf.Inverter("roof", "spur", 6, 5, phases=(3,), curtailable=True),
        opf.Generator(
            "engine", "far", kw_min=None, kw_max=20, kva=25,
            cost=opf.PolynomialCost((1, 0.2, 0.004)),
            kvar_cost=opf.PiecewiseCost([(-10, 1), (0, 0), (10, 1)]),
        ),
        opf.FlexibleLoad(
            "heater", "far", 1, 4, power_factor=0.95, cost=opf.PolynomialCost((0, -0.5))
        ),
    ]  # fmt: skip
    assert [parts[part.name] for part in expected] == expected
    assert (net.name, net.base_mva, len(net.notes), "old" in parts) == ("every table", 2, 1, False)
    trunk, pump = parts["trunk"], parts["pump"]
    assert trunk.z_ohm == tuple(map(tuple, symmetric(0.125 + 0.0625j, 0.03125)))
    assert (trunk.length_km, trunk.max_amps) == (0.5, 275)
    assert trunk.y_siemens == pytest.approx(2j * math.pi * 50 * 100e-9)
    assert (pump.kw, pump.kvar) == pytest.approx((8, 6))
    assert pump.model == opf.LoadModel.exponential(2)


def test_the_fixture_has_every_kind_of_component():
    net = opf.read(V1)
    parts = [part for group in GROUPS for part in getattr(net, group)]
    kinds = set(map(type, [*parts, *opf.read(V1.with_name("tables_v3")).controls]))
    allowed = {
        kind for union in ALL_GROUPS.values() for kind in getattr(union, "__args__", [union])
    }
    assert kinds == allowed == set(COMPONENTS.values())


def written(net, path):
    opf.write(net, path)
    return opf.read(path)


@TARGETS
@pytest.mark.parametrize("case", [V1, FIXTURES / "network_v1.json", "ieee13", "sce47"])
def test_what_is_written_reads_back_exactly(case, target, tmp_path):
    net = opf.read(case)
    assert written(net, tmp_path / target) == net


@needs_data
@TARGETS
@pytest.mark.parametrize("case", ["opendss/13Bus/IEEE13Nodeckt.dss", "matpower/case33bw.m"])
def test_other_formats_give_the_same_answers_from_tables(case, target, tmp_path):
    net = opf.read(DATA / case)
    back = written(net, tmp_path / target)
    assert back == net
    assert opf.power_flow(back).buses.equals(opf.power_flow(net).buses)


@TARGETS
def test_unusual_components_read_back_exactly(target, tmp_path):
    names = ["007", "=1+1", "'=x", "-5", "a,b;c|d", 'say "ö"', "NA", "1e3", "TRUE", "1.0"]
    rng = random.Random(1)
    windings = [opf.Winding(name, 0.1 + rng.random(), nodes=(1,)) for name in names[:3]]
    net = opf.Network(
        name="@odd",
        buses=[opf.Bus(name, rng.random(), phases=(1, 12), xy=(1e-300, -1e20)) for name in names],
        sources=[opf.Source("s", "007", phases=(12,), phase_angles_deg=(5.0,), adjustable=True)],
        branches=[
            opf.Regulator("r", "-5", "NA", (1.1,), from_nodes=(1,), to_nodes=(12,)),
            opf.Transformer("three", windings, 25, (2, 2.5, 1.234)),
            opf.Line("l", "1e3", "1.0", [[1 / 3 + 1e-17j]], to_nodes=(1,), shift_deg=-30),
            opf.Transformer("two", windings[:2], 25, (2.0,)),
        ],
        loads=[
            opf.Load(name, name, rng.gauss(0, 1e3), model=opf.LoadModel(q=())) for name in names
        ],
        devices=[opf.Generator("g", "TRUE", kw_min=None, cost=opf.PolynomialCost(()))],
        notes=["=note"],
    )
    assert written(net, tmp_path / target) == net


def test_text_is_never_a_formula(tmp_path):
    net = opf.Network(buses=[opf.Bus("=1+1", 1)], sources=[opf.Source("s", "=1+1")])
    opf.write(net, tmp_path / "book.xlsx")
    opf.write(net, tmp_path / "folder")
    assert openpyxl.load_workbook(tmp_path / "book.xlsx")["buses"]["A2"].data_type == "s"
    assert "\n'=1+1," in (tmp_path / "folder" / "buses.csv").read_text()


@TARGETS
def test_a_name_that_would_change_is_refused_and_nothing_is_written(target, tmp_path):
    net = opf.Network(buses=[opf.Bus("a ", 1)], sources=[opf.Source("s", "a ")])
    with pytest.raises(opf.InputError, match="write JSON"):
        opf.write(net, tmp_path / target)
    assert not list(tmp_path.iterdir())


def test_tables_left_by_another_network_stop_the_write(tmp_path):
    opf.write(opf.read("sce47"), tmp_path)
    with pytest.raises(opf.InputError, match=r"switches\.csv"):
        opf.write(opf.read("sce56"), tmp_path)
    assert opf.read(tmp_path) == opf.read("sce47")


def one_table(tmp_path, text, encoding="utf-8", kv=12.66):
    (tmp_path / "feeder.csv").write_text(text, encoding=encoding)
    return opf.read(tmp_path / "feeder.csv", kv=kv)


def test_one_table_meets_the_closed_form_of_two_buses(tmp_path):
    net = one_table(tmp_path, "from,to,r,x,p,q\n0,1,2,1,3000,1000\n", kv=10)
    r, x, p, q = 0.02, 0.01, 3.0, 1.0
    b = 1 - 2 * (r * p + x * q)
    v_squared = (b + math.sqrt(b**2 - 4 * (r**2 + x**2) * (p**2 + q**2))) / 2
    assert opf.power_flow(net).vmin_pu == pytest.approx(math.sqrt(v_squared), abs=1e-9)
    assert "r in ohms" in net.notes[0]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
@pytest.mark.parametrize(
    "text",
    [
        "Table 3\n\nSending end;Receiving end;R (Ω);X (Ω);PL (kW);QL (kVAr)\n"
        "1;2;0,5;0,25;100;60\n;;;;;\n2;3;1,5;0,75;90;40\n",
        "FROM BUS\tTO BUS\tr_ohm\tx_ohm\tP (MW)\tQ (Mvar)\tstatus\n"
        "1\t2\t0.5\t0.25\t0.1\t0.06\t1\n2\t3\t1.5\t0.75\t0.09\t0.04\t1\n1\t3\t1\t1\t\t\t0\n",
        "from,to,r (ohm/km),x (ohm/km),length (km),kw,kvar\n"
        "1,2,1,.5,.5,100,60\n2,3,1,.5,1.5,90,40\n",
    ],
)
def test_one_table_as_papers_print_it(text, encoding, tmp_path):
    net, plain = one_table(tmp_path, text, encoding), one_table(tmp_path, FEEDER)
    lines = tuple(dataclasses.replace(line, length_km=None) for line in net.branches[:2])
    assert (net.buses, lines, net.loads) == (plain.buses, plain.branches, plain.loads)
    assert [tie.closed for tie in net.branches[2:]] == [False] * ("status" in text)


def test_one_table_on_any_sheet_of_a_workbook(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["About this feeder"])
    sheet = book.create_sheet("Data")
    for row in csv.reader(FEEDER.splitlines()):
        sheet.append([cell if cell.isalpha() else float(cell) for cell in row])
    book.save(tmp_path / "feeder.xlsx")
    assert opf.read(tmp_path / "feeder.xlsx", kv=12.66) == one_table(tmp_path, FEEDER)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (FEEDER.replace(",r,", ",r (pu),"), "no column 'r_ohm'"),
        (FEEDER.replace(",p,", ",p (pu),"), r"no column 'p_kw'.*'p \(pu\)'"),
        (FEEDER.replace(",p,q", ",real,reactive"), "no column 'p_kw'"),
        (FEEDER.replace("0.75", ""), "row 3, column 'x'.*no value"),
        (FEEDER.replace("1.5", "1.5o"), "row 3, column 'r'.*not a number"),
        (FEEDER.replace("2,3", "3,2"), "row 3.*load on an earlier row"),
        (FEEDER.replace("2,3", "7,3"), "no line leads to '1', '7'"),
    ],
)
def test_one_table_errors(text, message, tmp_path):
    with pytest.raises(opf.InputError, match=rf"feeder\.csv.*({message})"):
        one_table(tmp_path, text)


def test_kv_is_needed_once_and_only_where_it_is_missing(tmp_path):
    with pytest.raises(opf.InputError, match="--kv"):
        one_table(tmp_path, FEEDER, kv=None)
    for case, kv in ((V1, 11), ("ieee13", 11), (tmp_path / "feeder.csv", -1)):
        with pytest.raises(opf.InputError, match="kv"):
            opf.read(case, kv=kv)


@pytest.fixture
def folder(tmp_path):
    return Path(shutil.copytree(V1, tmp_path / "net"))


@pytest.mark.parametrize(
    ("table", "old", "new", "message"),
    [
        ("network", "version,1", "version,4", "upgrade opfrelax"),
        ("network", "frequency_hz,50", "", "linecodes.csv, row 2.*needs frequency_hz"),
        ("buses", "3 1", "31", "row 6, column 'phases'"),
        ("buses", "1,0.5", "1,", "row 3, column 'y'"),
        ("lines", "cable", "cabel", "row 2, column 'code'"),
        ("lines", "500", "", "row 2, column 'length_km'"),
        ("lines", "0.04 0.2", "0.04", "row 3, column 'r_ohm'.*square"),
        ("loads", "kvar,", "kvarr,", "unknown column 'kvarr'"),
        ("loads", "mixed", "mixd", "row 2, column 'model'"),
        ("loads", "shop,far", "shop,near", "Load 'shop', bus: there is no bus 'near'"),
        ("loads", ",10,0.8", ",10,", "row 3, column 'power_factor'"),
        ("generators", "-inf", "inf", "Generator 'engine', kw_min"),
    ],
)
def test_errors_name_the_place(table, old, new, message, folder):
    path = folder / f"{table}.csv"
    path.write_text(path.read_text().replace(old, new))
    with pytest.raises(opf.InputError, match=message) as caught:
        opf.read(folder)
    assert str(caught.value).count(str(folder)) == 1


def test_a_misspelt_table_is_refused_and_a_foreign_one_noted(folder):
    (folder / "prices.csv").write_text("a,b\n1,2\n")
    assert "'prices'" in opf.read(folder).notes[-1]
    (folder / "loads.csv").rename(folder / "laods.csv")
    with pytest.raises(opf.InputError, match="is 'loads' meant"):
        opf.read(folder)


def test_a_row_of_totals_among_typed_buses_is_pointed_out(tmp_path):
    (tmp_path / "lines.csv").write_text(FEEDER)
    (tmp_path / "buses.csv").write_text("bus,kv\n1,11\n2,11\n3,11\nTotal,33\n")
    assert "'Total'" in opf.read(tmp_path).notes[-1]


def test_a_folder_saved_with_semicolons_and_decimal_commas(folder):
    for path in folder.iterdir():
        path.write_text(path.read_text().replace(",", ";").replace(".", ","), encoding="utf-16")
    assert opf.read(folder).replace(notes=()) == opf.read(V1).replace(notes=())


def test_convert_chooses_the_format_by_the_target(tmp_path):
    net, source = one_table(tmp_path, FEEDER), [str(tmp_path / "feeder.csv"), "--kv", "12.66"]
    for name in ("a.xlsx", "b", "c.json", "v1.2/"):
        done = CliRunner().invoke(convert, [*source, f"{tmp_path}/{name}"])
        assert done.exit_code == 0
        source = [f"{tmp_path}/{name}"]
    assert opf.read(source[0]) == net
    with pytest.raises(opf.InputError, match="written as"):
        opf.write(net, tmp_path / "net.dss")


def test_any_damage_gives_a_network_or_an_input_error(folder):
    odd = [
        "",
        "0",
        "-1",
        "1e308",
        "1e-320",
        "inf",
        "-inf",
        "nan",
        "x",
        "[",
        "[]",
        "[ ]",
        "|",
        "1 2",
    ]
    odd += [
        "[1 | 2]",
        "[1 2 | 3 4]",
        "[1 nan]",
        "1,5",
        "9" * 400,
        '"',
        "name",
        "kw",
        "²",
        "1 1e999",
    ]
    rng, files, outcomes = random.Random(0), sorted(folder.iterdir()), set()
    for _ in range(200):
        path = rng.choice(files)
        rows = [line.split(",") for line in (V1 / path.name).read_text().splitlines()]
        for _ in range(rng.randint(1, 2)):
            row = rng.choice([*rows, *rows[1:]])
            row[rng.randrange(len(row))] = rng.choice(odd)
        text = "\n".join(map(",".join, rows))
        path.write_text(text[: rng.randrange(len(text))] if rng.random() < 0.1 else text)
        try:
            outcomes.add(type(opf.read(folder)))
        except opf.InputError:
            outcomes.add(opf.InputError)
        shutil.copy(V1 / path.name, path)
    assert outcomes == {opf.Network, opf.InputError}


def test_a_damaged_workbook_gives_a_network_or_an_input_error(tmp_path):
    path, rng = tmp_path / "book.xlsx", random.Random(0)
    opf.write(one_table(tmp_path, FEEDER), path)
    whole, refused = path.read_bytes(), 0
    for _ in range(30):
        cut = rng.randrange(len(whole))
        path.write_bytes(whole[:cut] + rng.randbytes(3) + whole[cut + 3 :])
        try:
            assert len(opf.read(path).loads) == 2
        except opf.InputError:
            refused += 1
    assert refused
