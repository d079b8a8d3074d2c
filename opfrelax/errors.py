"""The errors that opfrelax raises on purpose."""

import os
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from opfrelax._words import counted

_MOST_SHOWN = 50


class InputError(ValueError):
    """A file, network or argument cannot be used. The message names the cause."""


class TooLarge(InputError):
    """A relaxation would not fit in memory or time."""


class ConvergenceError(RuntimeError):
    """A power flow found no solution."""


class SolverFailed(RuntimeError):
    """A solver ended in an error, as against finding no solution or running out of time."""

    def __init__(self, solver: str, cause: object) -> None:
        self.solver, self.cause = solver, str(cause)
        super().__init__(solver, self.cause)

    def __str__(self) -> str:
        return f"{self.solver} failed: {self.cause}"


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
        lines = [f"{self._where}the network has {counted(count, 'error')}:"]
        lines += [f"  {fault}" for fault in self.faults[:_MOST_SHOWN]]
        if count > _MOST_SHOWN:
            lines.append(f"  and {count - _MOST_SHOWN} more")
        return "\n".join(lines)


@contextmanager
def naming(file: str | os.PathLike[str], os_error: str | None = "") -> Iterator[None]:
    """Puts the file's name on an `InputError` that does not start with it already.

    An `OSError` becomes one too, with the words `os_error` before its cause. Pass None where such
    an error would not be about this file.
    """
    try:
        yield
    except ValidationError as error:
        raise ValidationError(error.faults, f"{file}: ") from None
    except InputError as error:
        if str(error).startswith((f"{file}:", f"{file},", f"{file}{os.sep}")):
            raise
        raise InputError(f"{file}: {error}") from error
    except OSError as error:
        if os_error is None:
            raise
        raise InputError(f"{file}: {os_error}{error.strerror or error}") from error


def one_of(argument: str, value: object, choices: Iterable[str]) -> None:
    allowed = tuple(choices)
    if value not in allowed:
        raise InputError(f"{argument} must be one of {', '.join(allowed)}; not {value!r}")
