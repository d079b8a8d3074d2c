"""The tree of a parsed case file. Repetition is kept flat, so only brackets make it deep."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TypeAlias

from opfrelax._arrays import Array


@dataclass(slots=True, eq=False)
class Constant:
    value: Array | str


@dataclass(slots=True, eq=False)
class Reference:
    """`mpc.bus(1, :)` or `sqrt(3)`: which of the two it is shows only when it runs."""

    path: list[str]
    arguments: list[Expression] | None


@dataclass(slots=True, eq=False)
class Colon:
    """The subscript `:`."""


@dataclass(slots=True, eq=False)
class End:
    """`end` in a subscript."""


@dataclass(slots=True, eq=False)
class Unary:
    operators: list[str]  # in the order they apply
    operand: Expression


@dataclass(slots=True, eq=False)
class Chain:
    """Binary operators of one precedence, applied from the left."""

    first: Expression
    rest: list[tuple[str, Expression]]


@dataclass(slots=True, eq=False)
class Range:
    bounds: list[Expression]  # start, stop; or start, step, stop


@dataclass(slots=True, eq=False)
class Brackets:
    """A matrix or a cell array. Each row comes with its line."""

    rows: list[tuple[int, list[Expression]]]
    is_cell: bool


Expression: TypeAlias = Constant | Reference | Colon | End | Unary | Chain | Range | Brackets


@dataclass(slots=True, eq=False)
class Assign:
    line: int
    target: Reference
    value: Expression


@dataclass(slots=True, eq=False)
class NameColumns:
    """`[PQ, PV, ...] = idx_bus`. A name of "~" is left out."""

    line: int
    names: list[str]
    function: str


@dataclass(slots=True, eq=False)
class Command:
    """`define_constants` or `return`."""

    line: int
    name: str


@dataclass(slots=True, eq=False)
class If:
    """Each branch is (line, condition, body); `else` has no condition."""

    branches: list[tuple[int, Expression | None, list[Statement]]]


Statement: TypeAlias = Assign | NameColumns | Command | If


@dataclass(slots=True, eq=False)
class MFile:
    outputs: list[str]  # empty for a script
    body: list[Statement]
