"""What the terminal, a notebook and the report say of a result or a schedule, as plain text.

Results call this module, so it knows them only by their fields.
"""

from typing import Any, TypeAlias

import pandas as pd

from opfrelax._words import counted, figure, gap_in_percent

Facts: TypeAlias = list[tuple[str, str]]

_UNITS = {
    "loss": "kW of loss",
    "cost": "cost per hour",
    "curtailment": "kW of solar curtailed",
    "supply": "kW from the sources",
    "shed": "kW of load not served, by priority",
    "custom": "in its own units",
}
_CONTROLS = {
    "held": "held: the network's own do not act (see --controls local)",
    "local": "local: the network's own act",
}
_SCHEDULE_UNITS = {
    "flatten": "kW² (mean square)",
    "loss": "kWh of loss",
    "cost": "in cost",
    "curtailment": "kWh of solar curtailed",
}


def _unit(result: Any) -> str:
    return "as the worst share" if result.fairness == "max-min" else _UNITS[result.minimised]


def is_schedule(result: Any) -> bool:
    return hasattr(result, "slots")


def verdict(result: Any) -> Facts:
    """The status, and the figures that back it. A power flow has only its unserved load."""
    kw = getattr(result, "unserved_kw", None)
    unserved = [("Unserved", f"{figure(kw, 7)} kW of load")] if kw else []
    unserved += [
        ("Controls", _CONTROLS[mode]) for mode in [getattr(result, "controls", None)] if mode
    ]
    if not hasattr(result, "status"):
        return unserved
    unit = _SCHEDULE_UNITS[result.minimised] if is_schedule(result) else _unit(result)
    scope = " (on OPF-m)" * (getattr(result, "bounds", "") == "OPF-m")
    facts = [("Status", f"{result.status} (by {result.method})"), *unserved]
    if result.objective is not None:
        facts.append(("Objective", f"{figure(result.objective, 8, 9)} {unit}"))
    if result.lower_bound is not None:
        facts.append(("Lower bound", figure(result.lower_bound, 8, 9) + scope))
    if result.gap is not None:
        facts.append(("Gap", gap_in_percent(result.gap)))
    return facts


def point_facts(result: Any) -> Facts:
    if result.buses.empty:
        return []
    facts = [("Loss", f"{figure(result.loss_kw, 7)} kW")]
    facts.append(("Source", f"{figure(result.source_kw, 7)} kW"))
    if curtailed := round(getattr(result, "curtailed_kw", None) or 0, 6):
        facts.append(("Curtailed", f"{figure(curtailed, 7)} kW of solar"))
    if (cost := getattr(result, "fairness_cost", None)) is not None:
        facts.append(("Fairness", f"{result.fairness} shares cost {figure(cost)} kW more"))
    for label, pu in (("Lowest voltage", result.vmin_pu), ("Highest voltage", result.vmax_pu)):
        node = result.buses.iloc[(result.buses["vm_pu"] - pu).abs().argmin()]
        facts.append((label, f"{pu:.4f} pu at {node['bus']}.{node['phase']}"))
    return facts


def load_facts(schedule: Any) -> Facts:
    if schedule.slots.empty:
        return []
    energy, total = schedule.requests.sum(), schedule.total_kw
    given = f"{figure(energy.delivered_kwh, 7)} of {figure(energy.energy_kwh, 7)} kWh"
    span = f"{figure(total.min(), 7)} to {figure(total.max(), 7)} kW"
    return [
        ("Requests", f"{len(schedule.requests):,}, given {given}"),
        ("Total load", f"{span} in {counted(len(total), 'slot')}"),
    ]


def before_and_after(result: Any) -> pd.DataFrame:
    """A row for each headline figure, as text. Empty where there is nothing to compare."""
    if is_schedule(result):
        return _load_compared(result)
    if (found := getattr(result, "as_found", None)) is None:
        return pd.DataFrame()
    columns = {}
    if found.loss_kw is not None:
        columns["As found"] = _headlines(result, found, len(result.broken_as_found))
    if result.objective is not None:
        # `verify` reports on given set-points, which may break limits.
        columns["After"] = _headlines(result, result, int((result.limits["violation"] > 0).sum()))
    return pd.DataFrame(columns)


def _headlines(result: Any, point: Any, broken: int) -> dict[str, str]:
    objective = "" if point.objective is None else figure(point.objective)
    return {
        f"Objective ({_unit(result)})": objective,
        "Limits broken": f"{broken:,}",
        "Lowest voltage (pu)": f"{point.vmin_pu:.4f}",
        "Highest voltage (pu)": f"{point.vmax_pu:.4f}",
        "Loss in the network (kW)": figure(point.loss_kw),
        "Power from the sources (kW)": figure(point.source_kw),
    }


def _load_compared(schedule: Any) -> pd.DataFrame:
    if schedule.slots.empty:
        return pd.DataFrame()
    rows = {"peak_kw": "Peak (kW)", "cost": "Cost"}
    columns = {
        "base_load": "Base load",
        "on_arrival": "Charging on arrival",
        "scheduled": "With the schedule",
    }
    table: pd.DataFrame = schedule.comparison.dropna(axis=1).T.map(figure)
    table = table.drop(columns="on_arrival") if schedule.requests.empty else table
    return table.rename(index=rows, columns=columns)


def remarks(result: Any) -> str:
    """The sentences that go under `before_and_after`."""
    if (found := getattr(result, "as_found", None)) is None:
        return ""
    if found.loss_kw is None:
        return "As found, the network has no power flow."
    if result.objective is None or found.objective is None:
        return ""
    sentences = [_gain(found.objective, result.objective, result.minimised)]
    if not found.feasible and result.objective > found.objective:
        sentences.append("As found, though, the network broke its limits.")
    if result.minimised == "loss" and figure(result.objective) != figure(result.loss_kw):
        sentences.append(
            "The objective is more than the loss in the network because it also counts the "
            f"{figure(result.objective - result.loss_kw, 3)} kW lost inside the sources."
        )
    return " ".join(sentences)


def _gain(before: float, after: float, minimised: str) -> str:
    if figure(before) == figure(after):
        return "The objective stays as it was."
    amount = figure(abs(after - before), 5) + " kW" * (minimised not in ("cost", "custom"))
    share = f" ({abs(after / before - 1):.2%})" if round(before, 6) else ""
    return f"The objective {'falls' if after < before else 'rises'} by {amount}{share}."


def decisions(result: Any) -> list[tuple[str, pd.DataFrame]]:
    """What the user is to change. The largest changes come first."""
    if is_schedule(result):
        tables = [("Requests", result.requests.reset_index()), ("Batteries", result.batteries)]
    elif hasattr(result, "status"):
        met, switches = result.objective is not None, result.switches
        title = "Changed settings" if met else "Changes for the least violation"
        tables = [
            (title, _largest_first(result.changes)),
            ("Taps", result.taps),
            (
                "Shares",
                result.shares[result.shares["share"] > 0].sort_values("share", ascending=False),
            ),
            ("Open switches", switches[~switches["closed"].astype(bool)]),
        ]
    else:
        tables = []
    return [(title, table) for title, table in tables if len(table)]


def _largest_first(changes: pd.DataFrame) -> pd.DataFrame:
    """Within each quantity. Taps and capacitors are few, and must not be lost among the plants."""
    if changes.empty:
        return changes
    keys = changes.assign(
        kind=changes.groupby("quantity")["name"].transform("size"),
        move=-(changes["after"] - changes["before"]).abs().round(4),
    )
    return changes.loc[keys.sort_values(["kind", "quantity", "move"], kind="stable").index]


def limit_tables(result: Any) -> list[tuple[str, pd.DataFrame]]:
    met = getattr(result, "objective", None) is not None
    tables = [
        ("Limits that conflict", getattr(result, "conflict", None)),
        ("Limits broken as found", getattr(result, "broken_as_found", None)),
        ("Binding limits" if met else "Limits that cannot be met", getattr(result, "limits", None)),
    ]
    return [(title, table) for title, table in tables if table is not None and len(table)]
