"""The verdict on a confirmed run of new settings, and the result that tells of it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from opfrelax._words import counted, figure, gap_in_percent, listed
from opfrelax.errors import ConvergenceError
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.studies.settings.bound import NOTHING, FreeDispatch
from opfrelax.studies.settings.knobs import Panels, changes
from opfrelax.studies.settings.period import Period
from opfrelax.studies.settings.result import ControlSettings
from opfrelax.studies.settings.trials import run_through

_COLUMNS = ["control", "setting", "unit", "before", "after"]
_COUNTS = ("tap_steps", "bank_steps", "limits_broken")


@dataclass(frozen=True)
class ConfirmedRun:
    period: Period
    run: Sequence[ControlledFlow]
    free: FreeDispatch
    tolerance: float

    @cached_property
    def rows(self) -> pd.DataFrame:
        return self.period.table(self.run)

    @property
    def unit(self) -> str:
        return "kW" if self.period.rows.hours is None else "kWh"

    def result(
        self, as_found: LocalControls, panels: Panels, is_robust: bool, notes: list[str]
    ) -> ControlSettings:
        tuned, net = self.run[0].controls, as_found.ports.circuit.net
        try:
            found = self.period.table(run_through(self.period, as_found))
        except ConvergenceError as error:
            found = self.rows.iloc[:0]
            notes.append(f"As found, {error}.")
        notes += self.free.notes
        if not (is_robust or self._failure()):
            notes.append("From other taps and banks at the start, these settings break a limit.")
        before, after = as_found.controls, tuned.controls
        new = dict(zip(map(id, before), after, strict=True))
        return ControlSettings(
            **self._figures(self.rows),
            **self._verdict(),
            minimised=self.period.opf.objective,
            unit=self.unit,
            as_found=self._figures(found) if len(found) else None,
            settings=pd.DataFrame(changes(before, after, panels), columns=_COLUMNS),
            rows=self.rows,
            rows_as_found=found,
            notes=tuple(notes),
            network=net.replace(controls=[new.get(id(c), c) for c in net.controls]),
            _script=(before, after, tuned.loop_gains(self.run)),
        )

    def _figures(self, rows: pd.DataFrame) -> dict[str, Any]:
        return {
            "objective": float(self.period.weights @ rows["objective"]),
            **{name: int(rows[name].sum()) for name in _COUNTS},
            "vmin_pu": float(rows["vmin_pu"].min()),
            "vmax_pu": float(rows["vmax_pu"].max()),
        }

    def _failure(self) -> tuple[str, str] | None:
        """The status and the message, if the run breaks a limit."""
        if broken := int(self.rows["limits_broken"].sum()):
            nearest = f"These come nearest, and break {counted(broken, 'limit')}."
            if rows := [str(k) for k, own in enumerate(self.free.bounds, 1) if own == math.inf]:
                return (
                    "infeasible",
                    f"No settings can keep the limits in row {listed(rows)}. {nearest}",
                )
            return "failed", f"No settings were found that keep every limit. {nearest}"
        if extra := self.period.extra_steps(self.run[0].controls, [f.state for f in self.run]):
            return "failed", f"The best settings found take {counted(extra, 'step')} too many."
        return None

    def _verdict(self) -> dict[str, Any]:
        """The fields status, message, lower_bound and gap."""
        value, bounds = self._figures(self.rows)["objective"], self.free.bounds
        ports = self.period.opf.ports
        bound = float(self.period.weights @ bounds) if all(map(math.isfinite, bounds)) else None
        status, gap = "feasible", None
        message = "With these settings the controls settle within every limit."
        if failure := self._failure():
            status, message = failure
        elif bound is not None:
            gap = (value - bound) / max(abs(value), NOTHING * ports.total_size * ports.circuit.kva)
            status = "optimal" if gap <= self.tolerance else status
            gain = f"{figure(max(value - bound, 0), 4)} {self.unit}, or {gap_in_percent(gap)}"
            message += f" No control could do better by more than {gain}."
        return {"status": status, "message": message, "lower_bound": bound, "gap": gap}
