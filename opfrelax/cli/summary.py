"""A result as text for a person."""

import re
import textwrap
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from opfrelax.network.model import Network

_MOST_ROWS = 20
_CONTROL = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def printable(text: str) -> str:
    """Names come from files, and must not steer the terminal."""
    return _CONTROL.sub(lambda match: repr(match[0])[1:-1], text)


def paragraph(text: str, indent: str = "") -> str:
    return textwrap.fill(text, 96, initial_indent=indent, subsequent_indent=" " * len(indent))


_UNITS = {
    "loss": "kW of loss",
    "cost": "cost per hour",
    "curtailment": "kW of solar curtailed",
    "supply": "kW from the sources",
}


def summary(net: "Network", result: Any) -> str:
    from opfrelax._html import before_and_after  # loads pandas

    solved = hasattr(result, "status")
    facts = [("Network", f"{net.name} ({net.kind}, {len(net.buses)} buses)")]
    facts += _verdict(result) if solved else []
    facts += _operating_point(result) if result.loss_kw is not None else []
    facts += before_and_after(result)
    facts.append(("Time", f"{sum(result.seconds.values()):.2f} s"))
    parts = ["\n".join(f"{label:12} {text}" for label, text in facts)]
    if solved:
        broken = result.objective is None
        parts += [
            paragraph(result.message),
            table("Set-points", result.devices.drop(columns="type")),
            table("Taps", result.taps),
            table("Open switches", result.switches[~result.switches["closed"].astype(bool)]),
            table(
                "Changes for the least violation" if broken else "Changed settings", result.changes
            ),
            table("Limits broken as found", result.broken_as_found, most=5),
            table("Limits that cannot be met" if broken else "Binding limits", result.limits),
            "No limit binds." * (not broken and result.limits.empty),
        ]
    parts.append("\n".join(paragraph(note, "Note: ") for note in result.notes))
    return printable("\n\n".join(part for part in parts if part))


def _verdict(result: Any) -> list[tuple[str, str]]:
    unit = _UNITS[result.minimised]
    facts = [
        ("Objective", result.objective, "{:.8g} " + unit),
        ("Lower bound", result.lower_bound, "{:.8g}" + " (on OPF-m)" * (result.bounds == "OPF-m")),
        ("Gap", result.gap, "{:.1e}"),
        ("Rank ratio", result.rank_ratio, "{:.1e}"),
        ("  of loads", result.load_rank_ratio, "{:.1e}"),
    ]
    known = [(label, form.format(value)) for label, value, form in facts if value is not None]
    return [("Status", f"{result.status} (by {result.method})"), *known]


def _operating_point(result: Any) -> list[tuple[str, str]]:
    def place(voltage: float) -> str:
        row = result.buses.loc[(result.buses.vm_pu - voltage).abs().idxmin()]
        return f"{voltage:.4f} pu at {row.bus}.{row.phase}"

    curtailed = getattr(result, "curtailed_kw", None)
    return [
        ("Loss", f"{result.loss_kw:.7g} kW"),
        ("Source", f"{result.source_kw:.7g} kW"),
        *([("Curtailed", f"{curtailed:.7g} kW of solar")] if curtailed else []),
        ("Voltage", f"{place(result.vmin_pu)} to {place(result.vmax_pu)}"),
    ]


def table(title: str, frame: Any, most: int = _MOST_ROWS) -> str:
    if frame.empty:
        return ""
    shown = frame.head(most).dropna(axis=1, how="all").round(6)
    if "violation" in shown and not shown["violation"].any():
        shown = shown.drop(columns="violation")
    text = shown.to_string(index=False, na_rep="", float_format=lambda value: f"{value + 0:.6g}")
    more = len(frame) - most
    rest = f"\n  and {more} more; --out DIR writes them all" if more > 0 else ""
    return f"{title}\n{textwrap.indent(text, '  ')}{rest}"
