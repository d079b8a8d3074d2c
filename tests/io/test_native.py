"""The JSON format: exact round trips, a frozen version 1, and clear refusals."""

import dataclasses
import json
import random
import re
from pathlib import Path
from typing import get_args

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import opfrelax as opf
from opfrelax.io import native
from opfrelax.io.parsing import text
from opfrelax.network.model import Component

VERSION_1 = Path(__file__).parents[1] / "fixtures" / "network_v1.json"


def every_component():
    abc = (1, 2, 3)
    sagging = opf.LoadModel(((1.0, 1.0),), pieces=[opf.LoadPiece(0.0, 0.9, [(1.2, 2.0)], [])])
    rising = opf.PiecewiseCost([(0.0, 0.0), (50.0, 4.0), (80.0, 9.5)])
    windings = [
        opf.Winding("tail", 11.0, connection="delta", r_percent=0.5),
        opf.Winding("007", 0.4, neutral=4, tap=1.025),
    ]
    return opf.Network(
        name="Tromsø quay",
        base_mva=2.5,
        notes=["One of each component."],
        buses=[
            opf.Bus("grid", 11.0, phases=abc, xy=(0.0, -1.5)),
            opf.Bus("head", 11.0, phases=abc, vmin=0.95, vmax=1.05),
            opf.Bus("tail", 11.0, phases=abc),
            opf.Bus("spur", 11.0, phases=(1, 3)),
            opf.Bus("007", 0.4, phases=abc, neutrals=(4,)),
        ],
        sources=[
            opf.Source("supply", "grid", z_ohm=0.1 + 1j, cost=opf.PolynomialCost((0.0, 0.1, 1e-6)))
        ],
        branches=[
            opf.Regulator("booster", "grid", "head", (1.0125, 1.0, 1.025)),
            opf.Line("main", "head", "tail", 0.3 + 0.4j, y_siemens=3e-6j, max_amps=200.0),
            opf.Line("lateral", "tail", "spur", [[1 + 2j, 0.5j], [0.5j, 1 + 2j]]),
            opf.Switch("tie", "head", "spur", closed=False),
            opf.TwoPort("link", "head", "spur", [[2.0, -2.0], [-2.0, 2.0]], to_nodes=(1,)),
            opf.Transformer("step", windings, 400.0, 4.0, tap_range=(0.9, 1.1, 32)),
        ],
        shunts=[opf.Shunt("earth", "007", 0.2, nodes=(4,))],
        loads=[
            opf.Load("homes", "007", 90.0, 20.0, neutral=4, model=sagging),
            opf.Load("mill", "spur", 40.0, connection="delta", model=sagging),
            opf.Load("pump", "tail", 15.0),
        ],
        devices=[
            opf.Capacitor("bank", "tail", 150.0, setting=0.5),
            opf.Inverter("roof", "007", 30.0, 25.0, curtailable=True),
            opf.Generator("diesel", "tail", kw_min=None, kw_max=80.0, cost=rising),
            opf.FlexibleLoad("chargers", "007", 0.0, 44.0, power_factor=-0.98),
        ],
    )


def exactly(net):
    """Unlike ==, this tells 0, 0.0, -0.0 and 0j apart."""
    return repr(dataclasses.astuple(net))


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("native") / "net.json"


def test_version_1_still_opens():
    assert exactly(opf.read(VERSION_1)) == exactly(every_component())


def test_fixture_and_tags_cover_every_type():
    assert set(get_args(Component)) <= set(native.TYPES.values())
    saved = "".join(file.read_text("utf-8") for file in VERSION_1.parent.glob("network_v*.json"))
    assert set(re.findall(r'"type": "(\w+)"', saved)) == set(native.TYPES)


def test_one_component_a_line_without_defaults():
    lines = native.dumps(every_component()).splitlines()
    assert '    {"type": "load", "name": "pump", "bus": "tail", "kw": 15.0}' in lines


def test_equal_load_models_are_written_once():
    loads = [opf.Load(f"{k}", "tail", 1.0, model=opf.LoadModel.exponential(2.0)) for k in range(9)]
    assert len(json.loads(native.dumps(every_component().replace(loads=loads)))["load_models"]) == 1


real = st.floats(-1e29, 1e29) | st.integers(-(10**20), 10**20) | st.sampled_from([0, 0.0, -0.0])
positive = st.floats(1e-29, 1e29) | st.integers(1, 10)
number = real | st.builds(complex, real, real)
matrix = number | st.tuples(*[st.tuples(number, number)] * 2)
words = st.text(min_size=1) | st.sampled_from(["\ud800", "\u2028", "\r\n", "\0", "model1", '"\\'])
terms = st.lists(st.tuples(real, st.floats(-20, 20)), max_size=3)
pieces = st.lists(st.builds(opf.LoadPiece, positive, st.none(), terms, terms), max_size=1)
models = st.just(opf.LoadModel()) | st.builds(opf.LoadModel, terms, terms, pieces)
polynomials = st.builds(opf.PolynomialCost, st.lists(real, max_size=3))
points = st.dictionaries(real, real, min_size=2, max_size=4).map(lambda d: sorted(d.items()))
costs = st.none() | polynomials | st.builds(opf.PiecewiseCost, points)


@st.composite
def networks(draw):
    a, b = draw(st.lists(words, min_size=2, max_size=2, unique=True))
    xy = draw(st.none() | st.tuples(real, real))
    return opf.Network(
        name=draw(words),
        notes=draw(st.lists(words, max_size=2)),
        base_mva=draw(positive),
        buses=[opf.Bus(name, draw(positive), phases=(1, 2), xy=xy) for name in (a, b)],
        sources=[opf.Source(a, a, z_ohm=draw(matrix), va_deg=draw(real), cost=draw(costs))],
        branches=[opf.Line(a, a, b, draw(matrix), y_siemens=draw(matrix), ratio=draw(positive))],
        shunts=[opf.Shunt(b, b, draw(matrix))],
        loads=[opf.Load(name, b, draw(real), draw(real), model=draw(models)) for name in (a, b)],
        devices=[opf.Generator(b, b, kw_min=draw(st.none() | real), kvar_cost=draw(costs))],
    )


@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(net=networks())
def test_round_trip_is_exact(path, net):
    opf.write(net, path)
    assert exactly(opf.read(path)) == exactly(net)


@pytest.mark.parametrize("kind", ["single-phase", "multiphase", "dc"])
def test_kind_is_kept(path, kind):
    net = opf.Network(buses=[opf.Bus("a", 1.0)], sources=[opf.Source("s", "a")], kind=kind)
    opf.write(net, path)
    assert opf.read(path) == net


def test_what_would_not_come_back_is_not_written():
    class Heater(opf.Load):
        pass

    with pytest.raises(opf.InputError, match="Heater cannot be saved"):
        native.dumps(every_component().add(Heater("heater", "tail", 1.0)))
    with pytest.raises(opf.InputError, match="surrogate"):
        native.dumps(every_component().replace(name=chr(0xD83D) + chr(0xDE00)))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("opfrelax-network", "other", "not an opfrelax network"),
        ('"version": 1', '"version": 4, "more": 1', "upgrade opfrelax"),
        ('"version": 1', '"version": true', '"version" must be a whole number'),
        ('"loads"', '"lodes"', "the top level: unknown key 'lodes'"),
        ('"loads"', '"shunts"', "the top level: the key 'shunts' is given twice"),
        ('[\n    "One of each component."\n  ]', '"text"', "notes: must be a list"),
        ('"kw": 15.0', '"kW": 15.0', "loads[2] 'pump': unknown key 'kW'"),
        (', "kw": 15.0', "", "loads[2] 'pump': the key 'kw' is missing"),
        ('"kw": 15.0', '"kw": 15.0, "kw": 1', "loads[2] 'pump': the key 'kw' is given twice"),
        ('"kw": 15.0', '"kw": "15"', "Load 'pump', kw: must be a finite number"),
        ('"kw": 15.0', '"kw": true', "Load 'pump', kw: must be a finite number"),
        ('"kw": 15.0', '"kw": NaN', "Load 'pump', kw: must be a finite number"),
        ('"kw": 15.0', '"kw": 1e999', "Load 'pump', kw: must be a finite number"),
        ('"name": "pump"', '"name": true', "loads[2]: a name must be text"),
        ('"type": "switch"', '"type": "fuse"', "branches[3] 'tie': unknown type 'fuse'"),
        ('"type": "switch"', '"type": "load"', "unknown type 'load'; expected line, switch"),
        ('"type": "winding", ', "", "'step', windings: the key 'type' is missing"),
        ('"model": "model1"', '"model": "zip"', "'homes', model: load_models has no 'zip'"),
        ('"re": 0.1, ', "", "'supply', z_ohm: the key 're' is missing"),
        ('"re": 0.1', '"re": "0.1"', "'supply', z_ohm: 're' and 'im' must be finite"),
        ('"bus": "spur"', '"bus": "spire"', "there is no bus 'spire'"),
        pytest.param("15.0", "[" * 20 + "]" * 20, "'pump', kw: nested past", id="nested"),
        pytest.param("15.0", "[" * 10**5, "nested too deeply", id="very-nested"),
        pytest.param("15.0", "1" * 10**4, "too many digits", id="digits"),
        ("  ]\n}\n", "", "the file may be cut off"),
    ],
)
def test_refusal_names_element_and_cause(path, old, new, message):
    sound = VERSION_1.read_text("utf-8")
    assert old in sound
    path.write_text(sound.replace(old, new, 1), "utf-8")
    with pytest.raises(opf.InputError, match=f"(?s)net.json: .*{re.escape(message)}"):
        opf.read(path)


def test_oversized_file(path):
    with path.open("wb") as file:
        file.truncate(text.MOST_BYTES + 1)
    with pytest.raises(opf.InputError, match="larger than the limit of 200 MB"):
        opf.read(path)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_file_saved_again_by_another_tool(path, encoding):
    document = json.loads(VERSION_1.read_text("utf-8"))
    path.write_text(json.dumps(document, indent=1, sort_keys=True, ensure_ascii=False), encoding)
    assert opf.read(path) == every_component()


def slots(node):
    keys = node if isinstance(node, dict) else range(len(node)) if isinstance(node, list) else ()
    for key in keys:
        yield node, key
        yield from slots(node[key])


def mutant(rng):
    document = json.loads(VERSION_1.read_text("utf-8"))
    places = list(slots(document))
    (node, key), (donor, donor_key) = rng.sample(places, 2)
    odd = [None, True, 0, -1, 10**400, "", "tail", [], {}, [[]], {"re": 1, "im": 1}]
    node[key] = json.loads(json.dumps(rng.choice([rng.choice(odd), donor[donor_key]])))
    return json.dumps(document)


def test_any_mutation_gives_a_network_or_an_input_error(path):
    rng, outcomes = random.Random(1), set()
    for _ in range(500):
        path.write_text(mutant(rng))
        try:
            outcomes.add(type(opf.read(path)))
        except opf.InputError:
            outcomes.add(opf.InputError)
    assert outcomes == {opf.Network, opf.InputError}
