"""The errors that opfrelax raises on purpose."""

from collections.abc import Iterable
from typing import NamedTuple

_MOST_SHOWN = 50


class InputError(ValueError):
    """A file, network or argument cannot be used. The message names the cause."""


class TooLarge(InputError):
    """A relaxation would not fit in memory or time."""


class ConvergenceError(RuntimeError):
    """A power flow found no solution."""


class Fault(NamedTuple):
    """One thing wrong with one field of one component."""

    component: str
    name: str
    field: str
    cause: str

    def __str__(self) -> str:
        return f"{self.component} {self.name!r}, {self.field}: {self.cause}"


class ValidationError(InputError):
    """A network breaks one or more rules. `faults` lists them all."""

    def __init__(self, faults: Iterable[Fault], where: str = "") -> None:
        self.faults, self._where = tuple(faults), where
        super().__init__(self.faults, where)

    def __str__(self) -> str:
        count = len(self.faults)
        lines = [f"{self._where}the network has {count} error{'s' * (count > 1)}:"]
        lines += [f"  {fault}" for fault in self.faults[:_MOST_SHOWN]]
        if count > _MOST_SHOWN:
            lines.append(f"  and {count - _MOST_SHOWN} more")
        return "\n".join(lines)


def one_of(argument: str, value: object, choices: Iterable[str]) -> None:
    allowed = tuple(choices)
    if value not in allowed:
        raise InputError(f"{argument} must be one of {', '.join(allowed)}; not {value!r}")
