"""Numbers the rows of a study, and cuts them into tasks. The workers have no say in either."""

import hashlib
import json
import pickle
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from opfrelax._arrays import Array
from opfrelax.io import native
from opfrelax.network.model import Network
from opfrelax.studies.envelopes.exports import Customers
from opfrelax.studies.feeder import Feeder, is_plain
from opfrelax.studies.hosting.capacity import HostingSite
from opfrelax.studies.kept import NEED_A_RESULT
from opfrelax.studies.rows import HOSTING_COLUMNS, SOLVE_COLUMNS, Row, failure
from opfrelax.studies.scenarios import Scenarios
from opfrelax.studies.tasks import StudyTask

_MOST_IN_BATCH = 128
_MOST_NODES_IN_BATCH = 150_000  # keeps a batch's arrays near 100 MB
_FEW_IN_CHAIN, _MOST_IN_CHAIN = 8, 96
_FEWEST_FOR_BATCH = 3  # building the batch route costs about one ordinary solve


@dataclass(frozen=True)
class Member:
    """A network of the study, or why it cannot be used. Each scenario has a row for each site."""

    label: str
    net: Network | None
    fault: str = ""
    sites: Sequence[HostingSite | Customers | None] = (None,)


@dataclass(frozen=True)
class StudyPlan:
    members: Sequence[Member]
    scenarios: Scenarios
    options: Mapping[str, Any]
    setpoints: bool = False
    hosting: bool = False
    keep: tuple[str, ...] = ()

    def __len__(self) -> int:
        return int(self._starts[-1])

    @cached_property
    def _starts(self) -> Array:
        return np.cumsum([0, *(len(m.sites) * len(self.scenarios) for m in self.members)])

    def _parts(self) -> Iterator[tuple[Member, int, int]]:
        return zip(self.members, self._starts[:-1].tolist(), self._starts[1:].tolist(), strict=True)

    @property
    def columns(self) -> Sequence[str]:
        return HOSTING_COLUMNS if self.hosting else SOLVE_COLUMNS

    def fingerprint(self, version: int) -> str:
        """A hash of all that decides the rows. Journals hold it, so a version's must not change."""
        asked = [self.hosting, self.setpoints, self.options, self.scenarios.columns]
        asked += [self.keep] if self.keep else []
        digest = hashlib.sha256(json.dumps(asked, sort_keys=True, default=repr).encode())
        digest.update(self.scenarios.factors.astype("<f8").tobytes())
        for member in self.members:
            net = member.net and native.dumps(member.net.replace(name="network", notes=()), version)
            digest.update(json.dumps([net, member.sites]).encode())
        return digest.hexdigest()

    def labels(self) -> pd.DataFrame:
        """The columns that say what each row is about."""
        count, sites = len(self.scenarios), [len(member.sites) for member in self.members]
        scenario = np.concatenate([np.repeat(np.arange(count), n) for n in sites])
        labels = self.scenarios.labels.iloc[scenario].reset_index(drop=True)
        names = np.array([member.label for member in self.members], dtype=object)
        labels.insert(0, "network", np.repeat(names, np.diff(self._starts)))
        if self.hosting:
            buses = ([getattr(site, "bus", "") for site in m.sites] for m in self.members)
            labels["bus"] = [bus for own in buses for bus in own * count]
        return labels

    def places(self) -> list[Sequence[float] | None]:
        """The coordinates of each row's bus, in a study of hosting."""
        places: list[Sequence[float] | None] = []
        for member in self.members:
            xy = {bus.name: bus.xy for bus in member.net.buses} if member.net else {}
            places += [xy.get(getattr(s, "bus", "")) for s in member.sites] * len(self.scenarios)
        return places

    def unusable(self) -> Iterator[dict[int, Row]]:
        for member, start, stop in self._parts():
            if member.fault:
                yield dict.fromkeys(range(start, stop), failure(member.fault))

    def tasks(
        self, known: Array, deferred: Array, carried: Mapping[int, Any]
    ) -> Iterator[StudyTask]:
        """Yield tasks for the rows not yet `known`. Those `deferred` do not go in a batch again.

        A time series gets only its next task, which starts from what its last row has `carried`.
        """
        factors = self.scenarios.factors
        for member, start, stop in self._parts():
            if member.net is None or known[start:stop].all():
                continue
            feeder = Feeder(
                member.net, self.scenarios.columns, self.options, self.setpoints, self.keep
            )
            packed = pickle.dumps(feeder)
            if self.settles(member):
                yield from self._settling(packed, start, known[start:stop], carried)
                continue
            size = 1 if member.sites[0] else self._batch_size(member.net)
            for first in range(start, stop, size):
                rows = first + np.flatnonzero(~known[first : min(first + size, stop)])
                together = ~deferred[rows] & (size > 1)
                if len(own := rows[together]):
                    yield StudyTask(packed, own.tolist(), factors[own - start], batch=True)
                for row in rows[~together].tolist():
                    k, site = divmod(row - start, len(member.sites))
                    yield StudyTask(packed, [row], factors[k : k + 1], site=member.sites[site])

    def settles(self, member: Member) -> bool:
        """Whether its rows are solves in which local controls act."""
        acts = self.options.get("controls") == "local" and member.net and member.net.controls
        return bool(acts) and not member.sites[0]

    def _settling(
        self, feeder: bytes, start: int, known: Array, carried: Mapping[int, Any]
    ) -> Iterator[StudyTask]:
        length = self.scenarios.series_length or self._chain_size
        for first in range(0, len(known), length):
            if len(left := first + np.flatnonzero(~known[first : first + length])):
                row = start + int(left[0])
                yield self._link(feeder, row, carried.get(row - 1) if left[0] > first else None)

    @property
    def _chain_size(self) -> int:
        """Rows in a task. An OPF takes seconds, which an interruption should not lose many of."""
        return _MOST_IN_CHAIN if self.options.get("dispatch") == ("none",) else _FEW_IN_CHAIN

    def _link(self, feeder: bytes, row: int, carried: Any) -> StudyTask:
        count, length = len(self.scenarios), self.scenarios.series_length
        k = row - int(self._starts[np.searchsorted(self._starts, row, side="right") - 1])
        size = min(self._chain_size, length - k % length if length else count - k)
        rows, factors = range(row, row + size), self.scenarios.factors[k : k + size]
        return StudyTask(feeder, rows, factors, settles=True, carries=bool(length), carried=carried)

    def sequel(self, task: StudyTask, carried: Any) -> Iterator[StudyTask]:
        """The task that was waiting for this one, if any."""
        row = task.rows[-1] + 1
        if task.carries and row % self.scenarios.series_length:
            yield self._link(task.feeder, row, carried)

    def _batch_size(self, net: Network) -> int:
        alone = NEED_A_RESULT.intersection(self.keep) or not is_plain(self.options)
        if alone or len(self.scenarios) < _FEWEST_FOR_BATCH:
            return 1
        nodes = sum(len(bus.phases) for bus in net.buses)
        return min(max(_MOST_NODES_IN_BATCH // nodes, 2), _MOST_IN_BATCH)
