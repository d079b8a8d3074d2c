"""Opens a proof, and refuses one whose shape is wrong. The checker may then take that on trust."""

import json
import reprlib
from collections.abc import Callable
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

from opfrelax.errors import InputError

FORMAT, VERSION = "opfrelax-proof", 1
_MOST_BYTES = 2**28
_LARGEST = 1e100  # so that a product of three is finite
_MOST_COEFFICIENTS = 20

Shape: TypeAlias = Any
"""A `Rule`; a tuple of shapes; [shape] for a list, or [shape, length]; or a dict of shapes, in
which a key that ends in "?" may be absent."""


class Rule(NamedTuple):
    wanted: str
    holds: Callable[[Any], bool]


def _is_number(value: Any) -> bool:
    return type(value) in (int, float) and abs(value) < _LARGEST


def _index(count: int, least: int = 0) -> Rule:
    wanted = f"a whole number from {least} to {count - 1}"
    return Rule(wanted, lambda value: type(value) is int and least <= value < count)


def _one_of(*words: str) -> Rule:
    return Rule(f"one of {', '.join(words)}", lambda value: value in words)


_NUMBER = Rule("a finite number", _is_number)
_SIZE = Rule("a number of zero or more", lambda value: _is_number(value) and value >= 0)
_END = Rule("a finite number or null", lambda value: value is None or _is_number(value))
_TEXT = Rule("text", lambda value: isinstance(value, str))
_FLAG = Rule("true or false", lambda value: isinstance(value, bool))
_ANY = Rule("anything", lambda value: True)
_PAIR, _RANGE = (_NUMBER, _NUMBER), (_END, _END)
_COST = {"polynomial?": [_NUMBER], "points?": [_PAIR]}
_UNIT = {"name": _TEXT, "kw?": _RANGE, "kvar?": _RANGE, "kw_cost?": _COST, "kvar_cost?": _COST}
_LIMITS = ("voltages", "currents", "powers", "angles", "unbalances", "links")
_LISTS = ("nodes", "elements", "sources", "loads", "outputs", "devices", *_LIMITS)


def read_proof(path: Path) -> dict[str, Any]:
    if path.stat().st_size > _MOST_BYTES:
        raise InputError(f"it is larger than {_MOST_BYTES} bytes")
    try:
        proof = json.loads(path.read_bytes(), object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except (ValueError, RecursionError) as error:
        raise InputError(f"not valid JSON, so it is damaged or cut off ({error})") from None
    if not isinstance(proof, dict) or proof.get("format") != FORMAT:
        raise InputError(f'not a proof: it lacks "format": "{FORMAT}"')
    if type(version := proof.get("version")) is not int or version < 1:
        raise InputError('"version" must be a whole number from 1')
    if version > VERSION:
        raise InputError(f"it has version {reprlib.repr(version)}; upgrade opfrelax")
    claim = {"objective": _NUMBER, "lower_bound": _END, "unproved": [_TEXT]}
    rest = ("format", "version", "network", "point", "multipliers")
    _check(proof, {"claim": claim} | dict.fromkeys(rest, _ANY), "")
    _check_network(proof["network"])
    _check_numbers(proof)
    return proof


def _without_repeats(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    """A reader could see one value of a repeated key, and the checker another."""
    if len(record := dict(pairs)) < len(pairs):
        raise InputError(f"a key is given twice, among {reprlib.repr(list(record))}")
    return record


def _check(value: Any, shape: Shape, place: str) -> None:
    def require(holds: bool, wanted: str) -> None:
        if not holds:
            raise InputError(f"{place}: must be {wanted}, not {reprlib.repr(value)}")

    if isinstance(shape, Rule):
        require(shape.holds(value), shape.wanted)
    elif isinstance(shape, dict):
        require(isinstance(value, dict), "an object")
        shapes = {key.removesuffix("?"): own for key, own in shape.items()}
        for key in shape:
            if key[-1] != "?" and key not in value:
                raise InputError(f"{place or 'the top level'}: the key {key!r} is missing")
        for key, item in value.items():
            if key not in shapes:
                raise InputError(f"{place or 'the top level'}: unknown key {reprlib.repr(key)}")
            _check(item, shapes[key], f"{place}.{key}".lstrip("."))
    else:
        require(isinstance(value, list), "a list")
        is_tuple = isinstance(shape, tuple)
        length = len(shape) if is_tuple else [*shape, len(value)][1]
        require(len(value) == length, f"a list of {length}")
        for k, item in enumerate(value):
            _check(item, shape[k * is_tuple], f"{place}[{k}]")


def _check_network(network: Any) -> None:
    minimise = _one_of("loss", "cost", "supply", "curtailment", "other")
    kva = Rule("a positive number", lambda value: _is_number(value) and value > 0)
    head = {"name": _TEXT, "minimise": minimise, "kva": kva}
    _check(network, head | {name: [_ANY] for name in _LISTS}, "network")
    count = {name: len(network[name]) for name in _LISTS}
    node, element = _index(count["nodes"]), _index(count["elements"])
    ends, name = (node, _index(count["nodes"], -1)), {"name": _TEXT}
    kind = _one_of("branch", "shunt", "source", "current source")
    zone = {"above": _SIZE, "terms": [(_NUMBER,) * 3]}
    term = (_index(count["sources"] + count["outputs"]), _NUMBER, _NUMBER)
    box = {"kw": _RANGE, "kvar": _RANGE, "kva?": _SIZE}
    shapes: dict[str, Shape] = {
        "nodes": _TEXT,
        "elements": name | {"kind": kind, "nodes": [node], "n": _ANY, "z": [_ANY], "y": _ANY},
        "sources": _UNIT | {"element": element, "pu": _RANGE},
        "loads": name | {"nodes": ends, "kw": _NUMBER, "kvar": _NUMBER, "zones?": [zone]},
        "outputs": name | {"nodes": ends, "susceptance": _FLAG} | box,
        "devices": _UNIT | {"outputs": [_index(count["outputs"])]},
        "voltages": name | {"nodes": ends, "range": _RANGE, "assumed?": _FLAG},
        "currents": name | {"element": element, "conductor": _ANY, "range": _RANGE},
        "powers": name | {"element": element, "conductors": _ANY, "kva": _SIZE},
        "angles": name | {"nodes": (node, node), "range": _PAIR},
        "unbalances": name | {"nodes": (node,) * 3, "ratio": _SIZE},
        "links": name | {"terms": [term], "range": _RANGE},
    }
    for key, shape in shapes.items():
        _check(network[key], [shape], f"network.{key}")
    _check_elements(network)
    for key in ("sources", "devices"):
        for k, unit in enumerate(network[key]):
            for cost in {"kw_cost", "kvar_cost"} & unit.keys():
                _check(unit[cost], _A_FUNCTION, f"network.{key}[{k}].{cost}")


def _is_function(cost: Any) -> bool:
    points = cost.get("points", ())
    if len(cost) == 1 and len(points) > 1:
        return all(a[0] < b[0] for a, b in pairwise(points))
    return len(cost) == 1 and 0 < len(cost.get("polynomial", ())) <= _MOST_COEFFICIENTS


_A_FUNCTION = Rule(f"rising points, or up to {_MOST_COEFFICIENTS} coefficients", _is_function)


def _check_elements(network: Any) -> None:
    """The sizes of their matrices, and what refers to their conductors."""
    widths = [len(element["nodes"]) for element in network["elements"]]
    for k, (element, width) in enumerate(zip(network["elements"], widths, strict=True)):
        series = len(element["z"])
        for key, size in {"n": (series, width), "z": (series, series), "y": (width, width)}.items():
            _check(element[key], [[_PAIR, size[1]], size[0]], f"network.elements[{k}].{key}")
    for key, field in (("currents", "conductor"), ("powers", "conductors")):
        for k, limit in enumerate(network[key]):
            own = _index(widths[limit["element"]])
            _check(limit[field], own if key == "currents" else [own], f"network.{key}[{k}].{field}")
    own_nodes = [tuple(network["elements"][s["element"]]["nodes"][:1]) for s in network["sources"]]
    if not own_nodes or not all(own_nodes) or len(set(own_nodes)) < len(own_nodes):
        raise InputError("network.sources: there must be one, and each needs a node of its own")


def _check_numbers(proof: dict[str, Any]) -> None:
    """The point and the multipliers, which have an entry for each of something in the network."""
    count = {name: len(proof["network"][name]) for name in _LISTS}
    ports = count["loads"] + count["outputs"]
    point = {
        "source_pu": [_NUMBER, count["sources"]],
        "setpoints": [{"name": _TEXT, "kw": _NUMBER, "kvar": _NUMBER}, count["outputs"]],
        "currents": [_PAIR, ports],
    }
    _check(proof["point"], point, "point")
    each = {"powers": _PAIR, "angles": (_SIZE,) * 4}
    multipliers = {name: [each.get(name, _NUMBER), count[name]] for name in _LIMITS} | {
        "units": [_PAIR, count["sources"] + count["devices"]],
        "ports": [_PAIR, ports],
        "port_currents": [_SIZE, ports],
        "port_stiffness": [(_SIZE, _SIZE), ports],
    }
    if proof["multipliers"] is not None:
        _check(proof["multipliers"], multipliers, "multipliers")
