"""Each load's nominal power in the steps of a time series.

The engine shows only what a load draws at its solved voltage. So one load of each sort is moved
to a source of its own and drawn at constant power, with the rest of the circuit disabled.
"""

from collections.abc import Hashable, Sequence

import numpy as np

from opfrelax._arrays import Array
from opfrelax.io.opendss.batch import Batch
from opfrelax.io.opendss.engine import Element, Engine
from opfrelax.io.opendss.kinds import CONTROLS, METERS, MODELLED
from opfrelax.io.opendss.load_laws import FIXED_KVAR
from opfrelax.io.opendss.syntax import literal
from opfrelax.io.opendss.time_steps import TimeSteps, shapes_of
from opfrelax.io.series import refuse_too_large

_BENCH = "opfrelax_bench"
_SOURCE = f"new vsource.{_BENCH} bus1={_BENCH} phases=1 basekv=1000 z1=[0 1e-9] z0=[0 1e-9]"
_ON_BENCH = f"enabled=yes phases=1 conn=wye bus1={_BENCH} kv=1000 vminpu=0.5 vmaxpu=2 vlowpu=0"
_DECIMALS = 12  # past these is the rounding error of volts times amps


def load_columns(engine: Engine, steps: TimeSteps) -> dict[str, Array]:
    """The columns of loads that have a shape, or differ from the snapshot. Spoils the circuit."""
    loads = engine.elements("load")
    wired = zip(loads, Batch(loads).terminals(), strict=True)
    sorts = {load: _sort(load, steps.kind) for load, [(_, nodes)] in wired if any(nodes)}
    samples = {sort: load for load, sort in sorts.items()}
    refuse_too_large(steps.length, len(samples))
    snapshot, series = _nominal_kva(engine, list(samples.values()), steps)
    columns = {
        sort: _columns(load, steps.kind, given, kva)
        for (sort, load), given, kva in zip(samples.items(), snapshot, series, strict=True)
    }
    refuse_too_large(steps.length, sum(bool(columns[sort]) for sort in sorts.values()))
    return {
        f"{prefix}:{load.name}": values
        for load, sort in sorts.items()
        for prefix, values in columns[sort].items()
    }


def _is_actual(load: Element, kind: str) -> bool:
    return any(shape.integer("useactual") for shape in shapes_of(load, kind))


def _sort(load: Element, kind: str) -> Hashable:
    """A key that is equal for loads with the same columns."""
    if _is_actual(load, kind):
        return load.name
    signs = (np.sign(load.number(name)) for name in ("kw", "kvar"))
    return load.linked(kind), load.integer("status"), load.integer("model") in FIXED_KVAR, *signs


def _nominal_kva(engine: Engine, loads: Sequence[Element], steps: TimeSteps) -> tuple[Array, Array]:
    """The loads' nominal power in a snapshot, and as loads × steps."""
    for kind in (*METERS, *CONTROLS, *MODELLED):
        Batch(engine.current_elements(kind)).disable()
    engine.run(_SOURCE)
    for load in loads:
        model = FIXED_KVAR[0] if load.integer("model") in FIXED_KVAR else 1
        engine.run(f"edit {literal(load.name)} {_ON_BENCH} model={model}")
    engine.run("set mode=snapshot controlmode=off loadmodel=powerflow algorithm=normal")
    engine.run("solve")
    batch = Batch(loads)
    snapshot, series = batch.drawn_kva(), np.empty((len(loads), steps.length), dtype=complex)
    for k, _ in enumerate(steps.run(engine) if loads else ()):
        series[:, k] = batch.drawn_kva()
    return snapshot, series


def _columns(load: Element, kind: str, given: complex, kva: Array) -> dict[str, Array]:
    if _is_actual(load, kind):
        stated = kva.round(_DECIMALS - 3) + 0.0
        return {"kw": stated.real, "kvar": stated.imag}
    parts = ((kva.real, given.real), (kva.imag, given.imag))
    noise = abs(given) * 10.0**-_DECIMALS
    factors = [(own / base).round(_DECIMALS) + 0.0 for own, base in parts if abs(base) > noise]
    p, q = (factors[0], factors[-1]) if factors else np.ones((2, len(kva)))
    if (p == 1).all() and (q == 1).all() and not any(shapes_of(load, kind)):
        return {}
    if p.min() >= 0 and np.allclose(p, q, rtol=1e-9, atol=10.0 ** (1 - _DECIMALS)):
        return {"load": p}
    return {"load_p": p} if (q == 1).all() else {"load_p": p, "load_q": q}
