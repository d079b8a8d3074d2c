"""What each field may hold, whichever component it is on. One rule a line."""

import cmath
import dataclasses
import math
from collections.abc import Callable
from functools import cache
from itertools import chain, pairwise
from types import NoneType
from typing import Any, TypeAlias, get_args

import numpy as np

from opfrelax.network.components import Winding
from opfrelax.network.costs import PiecewiseCost, PolynomialCost
from opfrelax.network.load_model import LoadModel, LoadPiece

Test: TypeAlias = Callable[[Any], bool]
Rule: TypeAlias = tuple[Test, str]

_LARGEST = 1e30  # products of a few such values still fit in a float
MOST_NODES = 48


def _real(v: Any) -> bool:
    return type(v) in (float, int) and -_LARGEST < v < _LARGEST


def _positive(v: Any) -> bool:
    return _real(v) and v > 1 / _LARGEST


def _number(v: Any) -> bool:
    return _real(v) or (
        type(v) is complex and cmath.isfinite(v) and _real(v.real) and _real(v.imag)
    )


def _each(test: Test, least: int = 0, most: float = math.inf) -> Test:
    return lambda v: type(v) is tuple and least <= len(v) <= most and all(map(test, v))


def _node(v: Any) -> bool:
    return type(v) is int and 0 <= v < 2**20


def _square(v: Any) -> bool:
    return type(v) is tuple and _each(_each(_number, len(v), len(v)), 1)(v)


def _all_square(column: list[Any]) -> bool:
    matrices = [v for v in column if type(v) is tuple]
    rows = list(chain.from_iterable(matrices))
    if not (all(matrices) and {tuple}.issuperset(map(type, rows))):
        return False
    entries = [*chain.from_iterable(rows), *(v for v in column if type(v) is not tuple)]
    return (
        list(map(len, rows)) == [len(matrix) for matrix in matrices for _ in matrix]
        and {float, complex}.issuperset(map(type, entries))
        and bool((abs(np.array(entries, dtype=complex).view(float)) < _LARGEST).all())
    )


def _all_pairs(column: list[Any]) -> bool:
    if not ({tuple}.issuperset(map(type, column)) and {2}.issuperset(map(len, column))):
        return False
    entries = list(chain.from_iterable(column))
    return {float}.issuperset(map(type, entries)) and bool((np.abs(entries) < _LARGEST).all())


_pair = _each(_real, 2, 2)
_terms = _each(lambda term: _pair(term) and abs(term[1]) <= 20, most=8)


def _cost(v: Any) -> bool:
    if isinstance(v, PiecewiseCost):
        return _each(_pair, 2)(v.points) and all(a[0] < b[0] for a, b in pairwise(v.points))
    return isinstance(v, PolynomialCost) and _each(_real, most=10)(v.coefficients)


def _piece(v: Any) -> bool:
    if not (isinstance(v, LoadPiece) and _terms(v.p) and _terms(v.q) and _real(v.vmin)):
        return False
    return v.vmin >= 0 and (v.vmax is None or (_real(v.vmax) and v.vmax > v.vmin))


def _load_model(v: Any) -> bool:
    if not (isinstance(v, LoadModel) and _terms(v.p) and _terms(v.q)):
        return False
    if not _each(_piece, most=8)(v.pieces):
        return False
    pieces = sorted(v.pieces, key=lambda piece: piece.vmin)
    return all(a.vmax is not None and a.vmax <= b.vmin for a, b in pairwise(pieces))


def _tap_range(v: Any) -> bool:
    return _each(_positive, 3, 3)(v) and v[0] < v[1] and type(v[2]) is int and v[2] <= 1000


def _share(v: Any) -> bool:
    return _real(v) and 0 <= v <= 1


def _step_settings(v: Any) -> bool:
    return _each(_share, 2, 1001)(v) and all(a < b for a, b in pairwise(v))


def _pq_limit(v: Any) -> bool:
    return _each(_real, 3, 3)(v) and any(v[:2])


def _curve(v: Any) -> bool:
    return _each(_pair, most=100)(v) and len(v) != 1 and all(a[0] < b[0] for a, b in pairwise(v))


def _count(v: Any) -> bool:
    return type(v) is int and 0 < v <= 1000


def _not_negative(v: Any) -> bool:
    return _real(v) and v >= 0


def _word(*words: str) -> Rule:
    return (lambda v: v in words), f"one of {', '.join(map(repr, words))}"


_RULES: dict[str, Rule] = {
    "name bus from_bus to_bus dc_from branch capacitor inverter target cause": (
        lambda v: type(v) is str and v != "",
        "text that is not empty",
    ),
    "kv kva vm_pu vmax ratio tap max_amps max_kva max_linear_kw": (_positive, "a positive number"),
    "rated_amps rated_kva from_amps_ratio": (_positive, "a positive number"),
    "start_vm_pu start_va_deg": (lambda v: _real(v) or _each(_real, 1)(v), "finite numbers"),
    "vmin length_km available_kw wake_kw kwh stored_kwh min_kwh rated_kw": (
        _not_negative,
        "a number that is not negative",
    ),
    "kw kvar kw_min kw_max kvar_min kvar_max amps dc_loss_kw dc_loss_percent": (
        _real,
        "a finite number",
    ),
    "va_deg shift_deg angle_min_deg angle_max_deg": (_real, "a finite number"),
    "r_percent no_load_loss_percent magnetising_percent antifloat_ppm": (_real, "a finite number"),
    "setting charge_efficiency discharge_efficiency": (_share, "from 0 to 1"),
    "step_settings": (_step_settings, "2 to 1001 rising shares, from 0 to 1"),
    "pq_limits": (_each(_pq_limit, most=100), "rows (a, b, c), for a·kW + b·kvar ≤ c"),
    "tap_side": (lambda v: v in ("from", "to"), "'from' or 'to'"),
    "power_factor": (lambda v: _real(v) and 0 < abs(v) <= 1, "from -1 to 1, and not 0"),
    "z_ohm y_siemens": (lambda v: _number(v) or _square(v), "a finite number or square matrix"),
    "phases neutrals": (_each(_node, most=MOST_NODES), f"up to {MOST_NODES} node numbers"),
    "nodes from_nodes to_nodes returns": (
        _each(_node, 1, MOST_NODES),
        f"1 to {MOST_NODES} node numbers",
    ),
    "steps max_steps terminal tap_winding": (_count, "a whole number from 1 to 1000"),
    "neutral": (_node, "a node number"),
    "connection": (lambda v: v in ("wye", "delta"), "'wye' or 'delta'"),
    "adjustable closed curtailable forward constant_kvar grounded solar locked"
    " inverse_time in_reverse of_spare_kvar of_available_kw watt_priority": (
        lambda v: type(v) is bool,
        "True or False",
    ),
    "xy": (_pair, "two finite numbers"),
    "phase_angles_deg": (_each(_real, 1), "finite numbers"),
    "taps": (lambda v: _positive(v) or _each(_positive, 1)(v), "positive numbers"),
    "x_percent": (lambda v: _real(v) or _each(_real, 1)(v), "finite numbers"),
    "tap_range": (_tap_range, "(lowest tap, highest tap, number of steps)"),
    "windings": (_each(lambda v: isinstance(v, Winding), 2, 8), "2 to 8 Windings"),
    "cost kvar_cost": (_cost, "a PolynomialCost, or a PiecewiseCost whose powers rise"),
    "model": (_load_model, "a LoadModel with finite terms and pieces that do not overlap"),
    "volts reverse_volts limit_volts pt_ratio remote_pt_ratio ct_amps ct_ratio kw_base": (
        _positive,
        "a positive number",
    ),
    "band reverse_band delay reverse_delay off_delay dead_time": (
        _not_negative,
        "a number that is not negative",
    ),
    "r_volts x_volts z_volts reverse_r_volts reverse_x_volts reverse_z_volts reverse_kw"
    " on off min_volts max_volts min_kvar_share": (_real, "a finite number"),
    "pt_phase ct_phase": (
        lambda v: _count(v) or v in ("mean", "max", "min"),
        "a phase counted from 1, or 'mean', 'max' or 'min'",
    ),
    "reverse": _word("regulate", "neutral", "cogeneration"),
    "senses": _word("voltage", "current", "kvar", "power_factor", "time"),
    "volt_var volt_watt": (_curve, "2 to 100 points (pu, share), with rising voltages"),
    "kvar_base": (_each(_not_negative, 2, 2), "two numbers that are not negative"),
}
FIELD_RULES = {field: rule for fields, rule in _RULES.items() for field in fields.split()}
# Quick tests of thousands of values that seldom repeat. False says nothing of any one of them.
COLUMN_TESTS = {"z_ohm": _all_square, "y_siemens": _all_square, "xy": _all_pairs}


@cache
def rules_of(kind: type) -> list[tuple[str, Any, bool, Rule]]:
    """Each field of a component, its default, whether it may be None, and its rule."""
    return [
        (field.name, field.default, NoneType in get_args(field.type), FIELD_RULES[field.name])
        for field in dataclasses.fields(kind)
    ]
