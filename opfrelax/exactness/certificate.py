"""What `certify` returns."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

from opfrelax._json import plain
from opfrelax.exactness import verdict, words
from opfrelax.exactness.lossless_voltage import LosslessVoltage, ModificationGap
from opfrelax.exactness.remedies import Remedy
from opfrelax.exactness.theorems import Theorem, guaranteed_by
from opfrelax.problem.opf import Opf
from opfrelax.result import Result

_OF_RESULT = (
    "status",
    "method",
    "exact",
    "rank_ratio",
    "objective",
    "lower_bound",
    "gap",
    "message",
)


@dataclass(frozen=True)
class Deferred:
    """What the solve and the samples need. They are worked out when first asked for."""

    opf: Opf
    estimate: LosslessVoltage | None
    solve: bool
    samples: int
    seed: int
    notes: tuple[str, ...]
    remedies: Callable[[], tuple[Remedy, ...]]


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Certificate:
    """What the thesis's theorems guarantee for a network, and what a solve shows.

    Only `guaranteed` is a guarantee: C1 may hold while another premise fails. For a multiphase
    network, C1, C2 and the modification gap are those of `equivalent`, as `subject` says.
    `result`, `remedies`, `c2_holds` and `modification_gap` are worked out on first use.
    """

    network: str
    kind: str
    theorems: tuple[Theorem, ...]
    c1_holds: bool | None = None  # None where C1 is not defined: on a mesh, or for DC
    c1_margin: float | None = None  # math.inf if unbounded
    c1_failure: tuple[str, str] | None = None  # the upstream and the downstream line
    c1_limiting: tuple[str, str] | None = None  # the pair that fails just beyond the margin
    c1_conditions: tuple[int, ...] = ()  # those of Theorem 6.8 that hold
    equivalent: "Certificate | None" = None
    notes: tuple[str, ...] = ()
    _deferred: Deferred

    @property
    def subject(self) -> Literal["network", "single-phase equivalent"]:
        return "single-phase equivalent" if self.equivalent else "network"

    @property
    def guaranteed(self) -> tuple[str, ...]:
        """The methods that are exact on this network, whenever they have a solution."""
        return guaranteed_by(self.theorems)

    @cached_property
    def remedies(self) -> tuple[Remedy, ...]:
        """The transforms that take obstacles away, in the order to apply them."""
        return self._deferred.remedies()

    @cached_property
    def _verdict(self) -> verdict.Verdict | None:
        work = self._deferred
        return verdict.solve(work.opf, work.estimate, list(work.notes)) if work.solve else None

    @cached_property
    def _gap(self) -> ModificationGap:
        work = self._deferred
        if self.equivalent:
            return self.equivalent._gap
        return (
            work.estimate.modification_gap(work.samples, work.seed)
            if work.estimate
            else ModificationGap()
        )

    @property
    def result(self) -> Result | None:
        """A solve of the network itself, by its plain relaxation."""
        return self._verdict.result if self._verdict else None

    @property
    def c2_holds(self) -> bool | None:
        """Whether v̂ ≤ v̄ at the relaxation's solution; None without one, or without a v̂."""
        if self.equivalent:
            return self.equivalent.c2_holds
        return self._verdict.c2_holds if self._verdict else None

    @property
    def modification_gap(self) -> float | None:
        """The largest v̂ − v, in pu², over the feasible samples: a low estimate of (6.15)."""
        return self._gap.largest

    @property
    def summary(self) -> str:
        """In plain words, a paragraph a line. The verdict comes first."""
        solve = words.on_solve(self._verdict)
        first = [*words.on_guarantees(self.theorems), *solve]
        margin = words.on_margin(self.c1_holds, self.c1_margin, bool(self.equivalent))
        return "\n".join([*first, *self._reasons(), *margin, *self._conditions()])

    def _reasons(self) -> list[str]:
        return [*words.on_obstacles(self.theorems), *words.on_remedies(self.remedies)]

    def _conditions(self) -> list[str]:
        """On C1, C2 and the modification gap, without C1's margin."""
        own = self.equivalent or self
        if self.kind == "multiphase" and own is self:
            return []
        found = own.c1_margin, own.c1_limiting, own.c1_conditions
        lines = [*words.on_c1(own.kind, *found), *words.on_c2(own._verdict, own.kind)]
        lines += words.on_gap(own._gap)
        return lines if own is self else [" ".join([words.EQUIVALENT, *lines])]

    def to_dict(self) -> dict[str, Any]:
        """Plain data for strict JSON. `c1_margin` is None if unbounded, or if `c1_holds` is."""
        result = self.result
        return {
            "network": self.network,
            "kind": self.kind,
            "guaranteed": list(self.guaranteed),
            "subject": self.subject,
            "c1_holds": self.c1_holds,
            "c1_margin": plain(self.c1_margin),
            "c1_failure": self.c1_failure and list(self.c1_failure),
            "c1_limiting": self.c1_limiting and list(self.c1_limiting),
            "c1_conditions": list(self.c1_conditions),
            "c2_holds": self.c2_holds,
            "modification_gap": self.modification_gap,
            "samples": self._gap.drawn,
            "feasible_samples": self._gap.feasible,
            "theorems": [theorem.to_dict() for theorem in self.theorems],
            "remedies": [remedy.to_dict() for remedy in self.remedies],
            "result": result and {key: plain(getattr(result, key)) for key in _OF_RESULT},
            "equivalent": self.equivalent.to_dict() if self.equivalent else None,
            "summary": self.summary,
            "notes": list(self.notes),
        }

    def __str__(self) -> str:
        return self.summary

    def __repr__(self) -> str:
        shown = ("network", "guaranteed", "subject", "c1_holds", "c1_margin")
        return f"Certificate({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
