"""The exactness theorems, each as a list of premises."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from opfrelax.exactness import premises as check
from opfrelax.exactness.grid import Grid
from opfrelax.exactness.lossless_voltage import LosslessVoltage


@dataclass(frozen=True)
class Theorem:
    """It guarantees that `methods` are exact if it `applies`: if no premise has an obstacle."""

    name: str
    methods: tuple[str, ...]
    premises: Mapping[str, str | None]  # for each, what stands in its way, or None if it holds

    @property
    def applies(self) -> bool:
        return not any(self.premises.values())

    def to_dict(self) -> dict[str, Any]:
        premises = [
            {"premise": premise, "holds": why is None, "obstacle": why}
            for premise, why in self.premises.items()
        ]
        methods = list(self.methods)
        return {
            "name": self.name,
            "methods": methods,
            "applies": self.applies,
            "premises": premises,
        }


def guaranteed_by(theorems: Iterable[Theorem]) -> tuple[str, ...]:
    return tuple(dict.fromkeys(m for t in theorems if t.applies for m in t.methods))


_MODEL: dict[str, check.Check] = {
    "one source, at a fixed voltage": check.one_fixed_source,
    "branches are plain lines": check.plain_lines,
    "lower voltage limits above zero": check.positive_lower_limits,
    "no shunts": check.no_shunts,
    "no taps": check.no_taps,
    "no line limits": check.no_line_limits,
    "constant-power loads": check.constant_power,
    "no floor on the source's power": check.free_supply,
    "the source's cost rises with its power": check.rising_supply_cost,
    "convex costs": check.convex_costs,
}
_RADIAL: dict[str, check.Check] = {
    "radial": check.radial,
    "r and x above zero": check.positive_impedance,
    **_MODEL,
    "bounded injections": check.bounded_injections,
}
_DIRECT: dict[str, check.Check] = {"r above zero": check.positive_resistance, **_MODEL}
_UNIFORM: dict[str, check.Check] = {
    "one upper voltage limit, at or above the source's voltage": check.uniform_upper_limits,
    "every bus can draw power": check.every_bus_can_consume,
    "every device's cost rises with its injection": check.rising_device_costs,
    "no limits on linearised flows": check.no_linear_limits,
}
SLACK_LIMITS = "upper voltage limits cannot bind"


def _checked(grid: Grid, checks: Mapping[str, check.Check]) -> dict[str, str | None]:
    return {premise: test(grid) for premise, test in checks.items()}


def _with_slack_limits(
    shared: dict[str, str | None], estimate: LosslessVoltage | None
) -> dict[str, str | None]:
    """v̂ means nothing where the model does not fit, so the premise is then left out."""
    if estimate is None or any(shared.values()):
        return shared
    return shared | {SLACK_LIMITS: estimate.why_limits_may_bind()}


def _chapter_6(
    plain: Mapping[str, str | None], modified: Mapping[str, str | None]
) -> tuple[Theorem, ...]:
    return Theorem("6.2", ("socp",), plain), Theorem("6.5", ("socp-m",), modified)


def for_single_phase(
    grid: Grid, estimate: LosslessVoltage | None, c1: str | None
) -> tuple[Theorem, ...]:
    """`c1` is what stands in the way of C1."""
    shared = _checked(grid, _RADIAL)
    return _chapter_6(_with_slack_limits(shared, estimate) | {"C1": c1}, shared | {"C1": c1})


def for_multiphase() -> tuple[Theorem, ...]:
    premises = {"single-phase": "the network is multiphase, and no theorem covers that"}
    return _chapter_6(premises, premises)


def for_direct_current(grid: Grid, estimate: LosslessVoltage | None) -> tuple[Theorem, ...]:
    shared, plain = _checked(grid, _DIRECT), ("dc-socp", "dc-stable-socp")
    return (
        Theorem("7.4", plain, _with_slack_limits(shared, estimate)),
        Theorem("7.5", plain, shared | _checked(grid, _UNIFORM)),
        Theorem("7.10", ("dc-socp-m",), shared),
    )
