"""The little that a result must keep, so that it can write a proof later."""

import os
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, Self

from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.proof.duals import Duals
from opfrelax.result import Result


@dataclass(frozen=True, eq=False)
class Evidence:
    opf: Opf
    flow: Flow
    duals: Sequence[Duals]  # in the order to try them
    left_out: tuple[str, ...]  # what the verdict covers, and no proof can

    def __reduce__(self) -> tuple[Any, ...]:
        """A pickled result goes without it, as factorised matrices cannot be pickled."""
        return type(None), ()

    def __deepcopy__(self, memo: object) -> Self:
        return self

    def write(self, result: Result, path: str | os.PathLike[str]) -> None:
        from opfrelax.proof.writing import write_proof

        write_proof(self.opf, self.flow, self.duals, self.left_out, result, path)
