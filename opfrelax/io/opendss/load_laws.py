"""OpenDSS's eight load models as `LoadModel`s. Needs no engine.

Every law is a factor on the nominal power at m times the rated voltage. Below Vlowpu a load is its
nominal impedance. From there to Vminpu its current is interpolated, and above Vmaxpu it is the
impedance that it has at Vmaxpu.
"""

from collections import defaultdict
from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

from opfrelax.network.load_model import LoadModel, LoadPiece, Terms

CONSTANT_IMPEDANCE = 2
FIXED_KVAR = (6, 7)  # models whose kvar ignores every multiplier
ZIP = 8

_IMPEDANCE: Terms = ((1.0, 2.0),)
_EXPONENTS = {1: (0.0, 0.0), 3: (0.0, 2.0), 5: (1.0, 1.0), 6: (0.0, 0.0), 7: (0.0, 2.0)}


class LoadLaw(NamedTuple):
    """A load's OpenDSS properties. `multiplier` is LoadMult times growth, for models 6 and 7."""

    model: int = 1
    vmin: float = 0.95
    vmax: float = 1.05
    vlow: float = 0.5
    cvr: tuple[float, float] = (1.0, 2.0)
    zipv: tuple[float, ...] = (0.0,) * 7
    multiplier: float = 1.0


@lru_cache(maxsize=4096)
def load_model(law: LoadLaw) -> LoadModel:
    if law.model == CONSTANT_IMPEDANCE:
        return LoadModel(_IMPEDANCE, _IMPEDANCE)
    normal = _normal(law)
    edges = sorted({0.0, *(max(v, 0.0) for v in (law.vlow, law.vmin, law.vmax, law.zipv[6]))})
    pieces = []
    for low, high in pairwise([*edges, None]):
        assert low is not None
        terms = _terms_at(law, low + 1 if high is None else (low + high) / 2)
        if terms != normal:
            pieces.append(LoadPiece(low, high, *terms))
    return LoadModel(*normal, pieces)


def factors(law: LoadLaw, m: float) -> tuple[float, float]:
    """The shares of its kW and kvar that a load draws at m times its rated voltage."""
    model = load_model(law)
    inside = (piece for piece in model.pieces if piece.vmin < m <= (piece.vmax or m))
    used = next(inside, model)
    p, q = (sum(share * m**exponent for share, exponent in terms) for terms in (used.p, used.q))
    return p, q


def _normal(law: LoadLaw) -> tuple[Terms, Terms]:
    if law.model == ZIP:
        return _zip(law, _IMPEDANCE, ((1.0, 1.0),), ((1.0, 0.0),))
    p, q = _EXPONENTS.get(law.model, law.cvr)
    return ((1.0, p),), ((1.0, q),)


def _terms_at(law: LoadLaw, m: float) -> tuple[Terms, Terms]:
    if m <= law.vlow:
        return _IMPEDANCE, ((law.multiplier, 2.0),)
    if law.model == ZIP and m < law.zipv[6]:
        return (), ()  # OpenDSS smooths this step over about 0.01 pu
    if law.vmin < m <= law.vmax:
        return _normal(law)
    edge = law.vmin if m <= law.vmin else law.vmax or 1.0
    if law.model in FIXED_KVAR:
        return ((edge**-2, 2.0),), _IMPEDANCE
    if m <= law.vmin:
        current, power = _interpolated(law, 1.0), _interpolated(law, 1 / edge)
    else:
        current, power = ((1 / edge, 2.0),), ((edge**-2, 2.0),)
    if law.model == ZIP:
        return _zip(law, _IMPEDANCE, current, power)
    return (current, current) if law.model == 5 else (power, power)


def _interpolated(law: LoadLaw, current_at_vmin: float) -> Terms:
    """Current that is linear in m, from the nominal impedance's at Vlowpu."""
    slope = (current_at_vmin - law.vlow) / (law.vmin - law.vlow)
    return ((law.vlow * (1 - slope), 1.0), (slope, 2.0))


def _zip(law: LoadLaw, *parts: Terms) -> tuple[Terms, Terms]:
    return _mix(law.zipv[:3], parts), _mix(law.zipv[3:6], parts)


def _mix(weights: tuple[float, ...], parts: tuple[Terms, ...]) -> Terms:
    shares: dict[float, float] = defaultdict(float)
    for weight, terms in zip(weights, parts, strict=True):
        for share, exponent in terms:
            shares[exponent] += weight * share
    return tuple((share, exponent) for exponent, share in shares.items() if share)
