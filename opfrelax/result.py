"""What a power flow and an OPF return."""

import os
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, fields
from functools import cache
from typing import Any, Literal, Protocol, TypeAlias

import pandas as pd

from opfrelax._json import plain
from opfrelax.errors import InputError
from opfrelax.network.model import Network

Status: TypeAlias = Literal["optimal", "feasible", "bound_only", "infeasible", "failed"]
SWITCH_COLUMNS = ["switch", "closed"]
CHANGE_COLUMNS = ["name", "phase", "quantity", "before", "after"]
PRICE_COLUMNS = ["bus", "phase", "energy", "loss", "congestion", "voltage"]
SHARE_COLUMNS = ["name", "bus", "kw", "cut_kw", "share"]
CONFLICT_COLUMNS = ["limit", "name", "where", "side", "bound", "give"]
UNSAVED = ("network", "_evidence")


class _Evidence(Protocol):
    def write(self, result: "Result", path: str | os.PathLike[str]) -> None: ...


@dataclass(frozen=True, kw_only=True)
class AsFound(Mapping[str, Any]):
    """The network before any change, by attribute or by key. Without a power flow, None."""

    objective: float | None = None
    loss_kw: float | None = None
    source_kw: float | None = None
    vmin_pu: float | None = None
    vmax_pu: float | None = None
    feasible: bool = False

    def __getitem__(self, key: str) -> Any:
        return vars(self)[key]

    def __iter__(self) -> Iterator[str]:
        return iter(vars(self))

    def __len__(self) -> int:
        return len(vars(self))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class _Record:
    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON: tables as lists of rows, and None for a missing number."""
        data = {f.name: plain(getattr(self, f.name)) for f in fields(self) if f.name not in UNSAVED}
        return dict(sorted(data.items(), key=lambda item: isinstance(item[1], list | dict)))

    def __repr__(self) -> str:
        values = ((f.name, getattr(self, f.name)) for f in fields(self))
        shown = ", ".join(
            f"{k}={v!r}" for k, v in values if isinstance(v, str | float) and k != "message"
        )
        return f"{type(self).__name__}({shown})"


def empty_table(columns: Iterable[str]) -> pd.DataFrame:
    """A result has several, and pandas copies one ten times quicker than it makes one."""
    return _empty_table(tuple(columns)).copy()


@cache
def _empty_table(columns: tuple[str, ...]) -> pd.DataFrame:
    return pd.DataFrame(columns=list(columns))


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PowerFlow(_Record):
    """An operating point. Loss and source power are measured from the source's terminal."""

    loss_kw: float | None = None
    source_kw: float | None = None
    vmin_pu: float | None = None
    vmax_pu: float | None = None
    unserved_kw: float | None = None  # nameplate load that is cut off or shed
    controls: Literal["held", "local"] | None = None  # the network's own; None if it has none
    seconds: Mapping[str, float]
    buses: pd.DataFrame
    branches: pd.DataFrame
    devices: pd.DataFrame
    sources: pd.DataFrame
    notes: tuple[str, ...] = ()
    network: Network | None = None  # the one that was solved; a saved result does not keep it

    def _repr_html_(self) -> str:
        from opfrelax._html import html_summary

        return html_summary(self)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Result(PowerFlow):
    """The verdict on an OPF.

    The tables and `objective` describe a point that a power flow has confirmed; without one they
    are empty and None. `lower_bound` is below the objective of every feasible point, or None.
    """

    status: Status
    method: str
    minimised: Literal["loss", "cost", "curtailment", "supply", "shed", "custom"]
    objective: float | None = None
    lower_bound: float | None = None
    gap: float | None = None
    assumptions: tuple[str, ...] = ()  # what the bound, or a proof of infeasibility, rests on
    curtailed_kw: float | None = None  # solar power that was available and is not produced
    bounds: Literal["OPF", "OPF-m"] = "OPF"  # the problem that the status and the bound are about
    rank_ratio: float | None = None
    load_rank_ratio: float | None = None
    exact: bool | None = None  # whether the relaxation's own solution is an operating point
    relaxed_objective: float | None = None  # the conic solver's value, which is not a bound
    relaxation_bound: float | None = None  # the relaxation's own, before other tools raise it
    message: str = ""
    limits: pd.DataFrame  # those that bind, or without a confirmed point those that are broken
    taps: pd.DataFrame  # those that the OPF chose
    bound_covers_taps: bool | None = None  # or holds only at the chosen ones; None if none moved
    history: pd.DataFrame  # the objective and the bound, step by step
    as_found: AsFound | None = None  # None only in a result that an earlier version saved
    broken_as_found: pd.DataFrame = field(default_factory=pd.DataFrame)  # as `limits`
    changes: pd.DataFrame = field(default_factory=pd.DataFrame)  # the settings that move
    # Each switch that the OPF could move, and whether it is closed.
    switches: pd.DataFrame = field(default_factory=lambda: empty_table(SWITCH_COLUMNS))
    # The parts of each node's `price_kw`, in the order of `buses`. Empty without prices.
    price_parts: pd.DataFrame = field(default_factory=lambda: empty_table(PRICE_COLUMNS))
    fairness: Literal["equal", "max-min"] | None = None
    fairness_cost: float | None = None  # the total, less the least that was found without fairness
    shares: pd.DataFrame = field(default_factory=lambda: empty_table(SHARE_COLUMNS))
    # If infeasible: a few limits that cannot hold together, and how far each alone must give.
    conflict: pd.DataFrame = field(default_factory=lambda: empty_table(CONFLICT_COLUMNS))
    _evidence: _Evidence | None = None

    @property
    def feasible(self) -> bool:
        """Whether there is a confirmed point."""
        return self.status in ("optimal", "feasible")

    def write_proof(self, path: str | os.PathLike[str]) -> None:
        """Write the network, the point and the multipliers as one JSON file, for `check`."""
        if not self.feasible:
            raise InputError(f"a proof needs a confirmed point, and the status is {self.status}")
        if self._evidence is None:
            raise InputError("only a result fresh from a solve of one network holds a proof")
        self._evidence.write(self, path)


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class StackResult(Result):
    """The verdict on a stack. Each of `scenarios` has its status, and tables of its own."""

    scenarios: tuple[Result, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        """As for any result, with each of `scenarios` in the same form."""
        return super().to_dict() | {"scenarios": [each.to_dict() for each in self.scenarios]}
