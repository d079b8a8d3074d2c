"""Loads, at the power that multipliers, growth and allocation have given them."""

from collections.abc import Iterator, Mapping

import numpy as np

from opfrelax.errors import InputError
from opfrelax.io.opendss import connections
from opfrelax.io.opendss.connections import tidy
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.load_laws import (
    CONSTANT_IMPEDANCE,
    FIXED_KVAR,
    ZIP,
    LoadLaw,
    factors,
    load_model,
)
from opfrelax.network.components import Bus
from opfrelax.network.devices import Load

ADMITTANCE = 2  # the engine's code for `Set LoadModel=Admittance`
_CVR = 4


def loads(engine: Engine, buses: Mapping[str, Bus], tolerance: float | None) -> Iterator[Load]:
    all_linear = engine.call("Solution_Get_LoadModel") == ADMITTANCE
    frequency = engine.call("Solution_Get_Frequency")
    for element in engine.elements("load"):
        bus, nodes = element.terminals[0]
        if not any(nodes):
            continue
        if nodes[-1] and not element.integer("conn") and element.number("rneut") >= 0:
            raise InputError(f"{element.name}: Rneut is not read; ground the neutral by a Reactor")
        kv = connections.element_kv(element)
        law, kva = _law_and_power(element, kv, frequency, all_linear)
        if law.zipv[6] > 0 and tolerance is not None:
            _check_cut_off(element, law, kv, kva)
        for name, members, wiring in connections.parts(element, buses[bus]):
            total = kva * len(members)
            kw, kvar = tidy(total.real), tidy(total.imag)
            yield Load(name, bus, kw, kvar, kv=kv, model=load_model(law), **wiring)


def _law_and_power(
    element: Element, kv: float, frequency: float, linear: bool
) -> tuple[LoadLaw, complex]:
    """The load's law, and the kW and kvar of each phase."""
    if not kv > 0:
        raise InputError(f"{element.name}: kV must be positive")
    # Only the admittance shows the power after every multiplier.
    start, end = connections.conductor_pairs(element)[0]
    y = -complex(element.admittance()[start, end])
    kva = 1e3 * kv**2 * complex(y.real, -y.imag * frequency / element.number("basefreq"))
    model = CONSTANT_IMPEDANCE if linear else element.integer("model")
    vmin, vmax, vlow = map(element.number, ("vminpu", "vmaxpu", "vlowpu"))
    law = LoadLaw(model, vmin, vmax, vlow)
    if model == _CVR:
        law = law._replace(cvr=(element.number("cvrwatts"), element.number("cvrvars")))
    elif model == ZIP:
        law = law._replace(zipv=tuple(element.numbers("zipv")))
    elif model in FIXED_KVAR and (fixed := element.number("kvar") / element.phases):
        law, kva = law._replace(multiplier=tidy(kva.imag / fixed)), complex(kva.real, fixed)
    return law, kva


def _check_cut_off(element: Element, law: LoadLaw, kv: float, kva: complex) -> None:
    """A step stands for OpenDSS's smooth ZIPV cut-off, which is wrong close to it."""
    volts = element.volts()
    across = np.array([volts[a] - volts[b] for a, b in connections.conductor_pairs(element)])
    shares = np.sum([factors(law, m) for m in abs(across) / (1e3 * kv)], axis=0)
    solved = np.vdot(element.amps(), volts) / 1e3
    if abs(complex(kva.real * shares[0], kva.imag * shares[1]) - solved) > 1e-4 * abs(kva):
        raise InputError(
            f"{element.name} is partly cut off, at about its ZIPV limit of {law.zipv[6]:g} pu; "
            "move the limit, or set it to 0"
        )
