"""`opfrelax.certify`."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal

from opfrelax.errors import InputError
from opfrelax.exactness import c1, remedies, theorems, words
from opfrelax.exactness.certificate import Certificate, Deferred
from opfrelax.exactness.grid import Grid, RootedFeeder
from opfrelax.exactness.lossless_voltage import LosslessVoltage
from opfrelax.io.files import Case, as_network
from opfrelax.network.model import Network
from opfrelax.powerflow.run import Loads
from opfrelax.relaxations.formulation import single_phase
from opfrelax.solving import methods
from opfrelax.transforms import to_single_phase

__all__ = ["Certificate", "certify"]

_SAMPLES = 1000  # as in §6.5.4
_FEWEST_SAMPLES, _BUS_SAMPLES = 20, 500_000  # a large network gets fewer by default


def certify(
    net: Case,
    *,
    objective: Literal["loss", "cost"] | None = None,
    loads: Loads = "as-given",
    vmin: float | None = None,
    vmax: float | None = None,
    solve: bool = True,
    samples: int | None = None,
    seed: int = 0,
) -> Certificate:
    """Check the thesis's conditions for an exact relaxation, with every premise of its theorems.

    The conditions take O(n). The solve, the samples and the remedies wait until they are asked for.

    Args:
        net: The network, or a name or path for `read`.
        objective: "loss" or "cost". Default: cost if the network has costs, and else loss.
        loads: "as-given" keeps each load's own model. "constant-power" makes all wye and of
            constant power. Default: "as-given".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        solve: Whether to solve the relaxation too, to see if it is exact in fact. Default: True.
        samples: How many power flows estimate the modification gap. Default: 1000, or fewer past
            500 buses.
        seed: Seeds the samples. Default: 0.

    Returns:
        Which methods are guaranteed to be exact, what is in the way of the others, and the
        transforms that would take that away.

    Examples:
        >>> import opfrelax as opf
        >>> opf.certify(opf.read("sce56")).guaranteed
        ('socp-m',)
    """
    net = as_network(net)
    opf = methods.set_up(net, "auto", objective, loads, vmin, vmax)
    if samples is None:
        samples = min(_SAMPLES, max(_BUS_SAMPLES // len(net.buses), _FEWEST_SAMPLES))
    for name, value in (("samples", samples), ("seed", seed)):
        if not hasattr(value, "__index__") or value < 0:
            raise InputError(f"{name} must be a whole number, zero or more; not {value!r}")
    check = partial(_theorems, objective=objective, loads=loads, vmin=vmin, vmax=vmax)
    mend = partial(remedies.find, net, check, loads)
    deferred = Deferred(opf, None, solve, samples, seed, tuple(methods.notes_on(loads)), mend)
    blank = Certificate(
        network=net.name,
        kind=net.kind,
        theorems=theorems.for_multiphase(),
        notes=(*net.notes, *deferred.notes),
        _deferred=deferred,
    )
    if single_phase(opf.ports) is None:
        return _by_theorems(blank, deferred)
    try:
        equivalent = certify(
            to_single_phase(net, regulator_gain=None),
            objective=objective,
            vmin=vmin,
            vmax=vmax,
            solve=solve,
            samples=samples,
            seed=seed,
        )
    except InputError as error:
        return replace(blank, notes=(*blank.notes, f"There is no single-phase equivalent: {error}"))
    shared = {name: value for name, value in vars(equivalent).items() if name.startswith("c1_")}
    return replace(blank, equivalent=equivalent, **shared)


def _theorems(net: Network, **options: Any) -> tuple[theorems.Theorem, ...]:
    if net.kind == "multiphase":
        return theorems.for_multiphase()
    return certify(net, **options).theorems


def _by_theorems(blank: Certificate, deferred: Deferred) -> Certificate:
    grid = Grid.of(deferred.opf)
    estimate = LosslessVoltage.of(grid)
    blank = replace(blank, _deferred=replace(deferred, estimate=estimate))
    if blank.kind == "dc":
        return replace(blank, theorems=theorems.for_direct_current(grid, estimate))
    if (feeder := RootedFeeder.of(grid)) is None:
        return replace(blank, theorems=theorems.for_single_phase(grid, None, "C1 is not defined"))
    found = _c1(grid, feeder)
    obstacle = found["c1_failure"] and f"C1 fails {words.lines_named(found['c1_failure'])}"
    return replace(blank, theorems=theorems.for_single_phase(grid, estimate, obstacle), **found)


def _c1(grid: Grid, feeder: RootedFeeder) -> dict[str, Any]:
    def named(pair: c1.Pair | None) -> tuple[str, ...] | None:
        return pair and tuple(grid.name(feeder.element[line]) for line in pair)

    failure, (margin, limiting) = c1.first_failure(feeder), c1.margin(feeder)
    return {
        "c1_holds": failure is None,
        "c1_margin": margin,
        "c1_failure": named(failure),
        "c1_limiting": named(limiting),
        "c1_conditions": c1.sufficient_conditions(feeder),
    }
