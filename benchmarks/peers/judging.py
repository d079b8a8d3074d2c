"""What an outside power flow finds at a tool's set-points."""

from dataclasses import dataclass

WITHIN = 1e-5  # of a limit's size; a little over PYPOWER's and pandapower's own 5e-6


@dataclass(frozen=True)
class Verdict:
    objective: float
    excess: dict  # for each kind of limit, the most that one is passed by, relative to its size

    @property
    def broken(self):
        return {kind: excess for kind, excess in self.excess.items() if not excess <= WITHIN}
