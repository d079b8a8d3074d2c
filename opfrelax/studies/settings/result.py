"""What `settings` returns."""

from dataclasses import dataclass, fields
from typing import Any, Literal

import pandas as pd

from opfrelax._json import plain
from opfrelax.network.model import Network


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class ControlSettings:
    """Settings for a network's controls, confirmed by running the period with them.

    Attributes:
        status: "optimal" if they meet the bound, or else "feasible" if they keep every limit.
            "infeasible" if no control could, and "failed" if these do not.
        minimised: The objective.
        unit: Of the figures: "kWh" for a time series, and otherwise "kW", summed over the rows.
        objective: With these settings.
        lower_bound: What no dispatch of taps, banks and plants within the limits can beat, or None.
        gap: Between the two, as a share of the objective.
        tap_steps: Between the rows, with these settings.
        bank_steps: Likewise.
        limits_broken: Summed over the rows.
        vmin_pu: The lowest voltage in any row.
        vmax_pu: The highest.
        as_found: `objective` and those five with the settings as found; None if they hunt.
        settings: A row for each control and setting, with its unit, before and after.
        rows: For each row, the objective in kW, the voltages, and the taps and banks.
        rows_as_found: Likewise as found.
        message: The verdict, in words.
        notes: What was assumed or left out.
        network: With the new controls.

    Examples:
        >>> import opfrelax as opf
        >>> opf.settings("ieee13", vmax=1.05).settings.columns.tolist()  # doctest: +SKIP
        ['control', 'setting', 'unit', 'before', 'after']
    """

    status: Literal["optimal", "feasible", "infeasible", "failed"]
    minimised: str
    unit: str
    objective: float
    lower_bound: float | None
    gap: float | None
    tap_steps: int
    bank_steps: int
    limits_broken: int
    vmin_pu: float
    vmax_pu: float
    as_found: dict[str, float] | None
    settings: pd.DataFrame
    rows: pd.DataFrame
    rows_as_found: pd.DataFrame
    message: str
    notes: tuple[str, ...]
    network: Network
    _script: tuple[Any, ...] = ()

    def __repr__(self) -> str:
        return f"ControlSettings(status={self.status!r}, objective={self.objective!r})"

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON, with tables as lists of rows."""
        names = (f.name for f in fields(self) if f.name not in ("network", "_script"))
        return {name: plain(getattr(self, name)) for name in names}

    def to_dss(self) -> str:
        """An OpenDSS script that edits the controls and their curves, and nothing else."""
        from opfrelax.io.opendss.edited_controls import script

        return script(*self._script)

    def comparison(self) -> pd.DataFrame:
        """The figures as found, with these settings, and the best that any control could do."""
        labels = {"objective": f"{self.minimised.capitalize()} ({self.unit})"} | _LABELS
        return pd.DataFrame(
            {
                "": labels.values(),
                "As found": [(self.as_found or {}).get(name) for name in labels],
                "These settings": [getattr(self, name) for name in labels],
                "Any control, at best": [self.lower_bound, *[None] * len(_LABELS)],
            }
        )


_LABELS = {
    "vmin_pu": "Lowest voltage (pu)",
    "vmax_pu": "Highest voltage (pu)",
    "limits_broken": "Limits broken",
    "tap_steps": "Tap steps",
    "bank_steps": "Bank steps",
}
