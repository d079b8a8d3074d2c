"""`opfrelax.settings`."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from typing import Literal

from opfrelax import _deadline
from opfrelax._words import counted, listed
from opfrelax.errors import ConvergenceError, InputError, one_of
from opfrelax.io.files import Case, as_network
from opfrelax.network.devices import Inverter
from opfrelax.powerflow import tables
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.problem.requirements import Requirements
from opfrelax.relaxations.settings import Settings
from opfrelax.search.clock import DEFAULT_BUDGET, Clock
from opfrelax.solving.methods import Request
from opfrelax.studies.scenarios import Scenarios, ScenarioSource
from opfrelax.studies.settings.bound import free_dispatch
from opfrelax.studies.settings.direct import Scheduler
from opfrelax.studies.settings.knobs import Panels
from opfrelax.studies.settings.outcome import ConfirmedRun
from opfrelax.studies.settings.period import Period, PeriodRows
from opfrelax.studies.settings.result import ControlSettings
from opfrelax.studies.settings.trials import run_through
from opfrelax.studies.settings.tuning import Tuner

# Shares of the budget by which each stage ends, unless it is done before.
_SCHEDULE_BY, _TUNING_BY, _BOUND_BY = 0.15, 0.5, 0.97
_RESTORING = 0.02  # of the budget, at the end of the tuning
_MOST_SCHEDULED = 3e6  # rows × taps and banks × the circuit's size: past it, trials pay better


def settings(
    net: Case,
    scenarios: ScenarioSource = None,
    *,
    objective: Literal["loss", "supply", "curtailment"] = "loss",
    vmin: float | None = None,
    vmax: float | None = None,
    max_tap_steps: int | None = None,
    max_bank_steps: int | None = None,
    ratings: bool = False,
    ranges: Mapping[str, Sequence[float]] | None = None,
    gap: float = 1e-3,
    budget: float = DEFAULT_BUDGET,
) -> ControlSettings:
    """Choose the settings of a network's local controls, and bound what any control could do.

    Args:
        net: The network, or a name or path for `read`.
        scenarios: The rows of the period, in order, as for `study`. Default: one snapshot.
        objective: "loss", "supply" or "curtailment". Default: "loss".
        vmin: Lowest voltage at every bus, in pu. Default: each bus's own, or else 0.9.
        vmax: Highest voltage at every bus, in pu. Default: each bus's own, or else 1.1.
        max_tap_steps: The most steps of all taps together, between the rows. Default: no limit.
        max_bank_steps: Likewise for capacitor banks. Default: no limit.
        ratings: Whether the branches' ratings are limits. Default: False.
        ranges: (least, most) or (least, most, step) for any of "volts", "band", "compensation",
            "bank_volts", "var_reference", "var_deadband", "var_ramp", "var_share", "watt_start",
            "watt_end" and "watt_floor". Default: those of common panels, and of IEEE 1547.
        gap: The tolerance of each row's bound, and the largest gap that counts as "optimal".
            Default: 1e-3.
        budget: Seconds for the search and the bound together. Default: 60.

    Returns:
        The settings before and after, the period's run with each, and the bound.

    Examples:
        >>> import opfrelax as opf
        >>> day = opf.profiles("Master.dss")  # doctest: +SKIP
        >>> chosen = opf.settings("Master.dss", day, max_tap_steps=20)  # doctest: +SKIP
    """
    one_of("objective", objective, ("loss", "supply", "curtailment"))
    if not (isinstance(gap, int | float) and 0 < gap < 1):
        raise InputError(f"the gap tolerance must be between 0 and 1, not {gap!r}")
    net, clock = as_network(net), Clock.of(budget, True)
    asked = Requirements(ratings=ratings)
    request = Request("auto", objective, "as-given", vmin, vmax, gap, Settings(), None, asked)
    rows = PeriodRows.of(net, Scenarios.of(scenarios, {}))
    period = Period(rows, request.opf(net), (max_tap_steps, max_bank_steps))
    if not (controls := LocalControls(period.opf.ports)):
        raise InputError("the network has no regulator, capacitor or inverter control to set")
    panels = Panels(controls, ranges or {}, rows.clock is not None)
    tuner = _started(period, controls, panels, clock)
    is_done = _tuned(tuner, clock, _TUNING_BY)
    after = _confirmed(period, controls, tuner)
    with _until(clock, _BOUND_BY, "bounding by free dispatch"):
        free = free_dispatch(period, request, after)
    if not is_done:
        is_done = _tuned(tuner, clock, _BOUND_BY)
        after = _confirmed(period, controls, tuner)
    notes = [*net.notes, *period.rows.notes, *tables.notes(controls.ports), *_unset(controls)]
    notes += panels.notes()
    if not is_done:
        notes.append(f"The budget ended the search, after {counted(tuner.count, 'trial')}.")
    is_robust = not (tuner.merit.excess or tuner.merit.extra_steps)
    return ConfirmedRun(period, after, free, gap).result(controls, panels, is_robust, notes)


def _until(clock: Clock, share: float, doing: str) -> AbstractContextManager[None]:
    clock.say(doing)
    return _deadline.following(lambda: share * clock.budget - clock.elapsed)


def _tuned(tuner: Tuner, clock: Clock, share: float) -> bool:
    """Return whether the search ended by itself."""
    with _until(clock, share - _RESTORING, "tuning the settings"):
        is_done = tuner.anneal()
    with _until(clock, share, "tuning the settings"):
        tuner.restore()
    return is_done


def _started(period: Period, controls: LocalControls, panels: Panels, clock: Clock) -> Tuner:
    tuner, schedule = Tuner(period, controls, panels), None
    with _until(clock, _SCHEDULE_BY, "scheduling taps and banks"), suppress(ConvergenceError):
        movers = len(controls.regulators) + len(controls.banks)
        if len(period) * movers * period.opf.circuit.size > _MOST_SCHEDULED:
            schedule = run_through(period, controls)
        elif controls.regulators:
            *_, best = Scheduler(period, controls).improvements()
            schedule = best.flows
    with _until(clock, _TUNING_BY, "fitting settings to the schedule"):
        tuner.start(schedule)
    return tuner


def _confirmed(period: Period, controls: LocalControls, tuner: Tuner) -> list[ControlledFlow]:
    try:
        return run_through(period, controls.retuned(tuner.best))
    except ConvergenceError as error:
        raise ConvergenceError(f"no settings were found that settle; at best, {error}") from None


def _unset(controls: LocalControls) -> Iterator[str]:
    devices = controls.ports.circuit.net.devices
    driven = {k for plant in controls.curves.devices for k in plant}
    if plants := [
        d.name for k, d in enumerate(devices) if isinstance(d, Inverter) and k not in driven
    ]:
        yield f"These plants have no control, so they get no curve: {listed(plants)}."
