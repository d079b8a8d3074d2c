"""The distributed form of the iteration: messages between agents, and the physics under them."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from opfrelax.gradient.barrier import Barrier
from opfrelax.gradient.bus_agent import Agent, BusReading
from opfrelax.gradient.descent import Slope, TrialSums
from opfrelax.gradient.feeder import BusTree
from opfrelax.gradient.local_problems import local_problems, variable_buses
from opfrelax.gradient.variables import Injections
from opfrelax.powerflow.flow import Flow

_Message = TypeVar("_Message")


class MessagePassing:
    """Carries messages along branches, one branch a round, and counts both."""

    def __init__(self, agents: list[Agent], parent: list[int]) -> None:
        self._agents, self.rounds, self.messages = agents, 0, 0
        self._below: list[list[int]] = [[] for _ in agents]
        for bus, above in enumerate(parent):
            if above >= 0:
                self._below[above].append(bus)
        self._levels = [[parent.index(-1)]]
        while level := [bus for above in self._levels[-1] for bus in self._below[above]]:
            self._levels.append(level)

    def down(self, handle: Callable[[Agent, _Message], _Message], first: _Message) -> None:
        inbox = {self._levels[0][0]: first}
        for level in self._levels:
            sent = {bus: handle(self._agents[bus], inbox[bus]) for bus in level}
            inbox = {to: message for bus, message in sent.items() for to in self._below[bus]}
            self._count(len(inbox))

    def up(self, handle: Callable[[Agent, list[_Message]], _Message]) -> _Message:
        sent: dict[int, _Message] = {}
        for level in reversed(self._levels):
            self._count(len(sent))
            sent = {b: handle(self._agents[b], [sent[k] for k in self._below[b]]) for b in level}
        return sent[self._levels[0][0]]

    def _count(self, messages: int) -> None:
        self.rounds += messages > 0
        self.messages += messages


class DistributedForm:
    """A `Form`, as the coordinator at the substation sees it. A power flow stands for the grid."""

    def __init__(self, barrier: Barrier) -> None:
        self._feeder, self._variables = BusTree.of(barrier.opf), Injections(barrier.opf)
        self.flow = self._trial = barrier.start
        x, home = self._variables.of(self.flow), variable_buses(self._feeder)
        self._order = np.argsort(np.argsort(home, kind="stable"))
        problems = local_problems(barrier, self._feeder, self._variables)
        self.agents = [
            Agent(problem, x[home == bus], reading)
            for bus, (problem, reading) in enumerate(
                zip(problems, self._read(self.flow), strict=True)
            )
        ]
        self.messaging = MessagePassing(self.agents, self._feeder.parent.tolist())

    def linearise(self, mu: float) -> Slope:
        """Algorithm 8, and steps 1 to 5 of Algorithm 9."""
        self.messaging.down(Agent.down_price, (mu, 0j))
        self.messaging.up(Agent.up_pull)
        self.messaging.down(Agent.down_gradient, 0j)
        return self.messaging.up(Agent.up_slope)

    def propose(self, eta: float) -> TrialSums:
        """Steps 7 to 11. Set-points at which the grid has no steady state break every limit."""
        self.messaging.down(Agent.down_propose, eta)
        x = np.concatenate([agent.setpoints for agent in self.agents])[self._order]
        flow = self._variables.flow_at(x, self.flow)
        self._trial = flow or self.flow
        for agent, reading in zip(self.agents, self._read(self._trial), strict=True):
            agent.reading = reading
        trial = self.messaging.up(Agent.up_trial)
        return trial if flow else trial._replace(value=math.inf)

    def accept(self) -> None:
        self.messaging.down(Agent.down_accept, None)
        self.flow = self._trial

    def finish(self) -> None:
        """Steps 13 and 14."""
        self.messaging.down(Agent.down_reset, None)

    def _read(self, flow: Flow) -> list[BusReading]:
        columns = (*self._feeder.measure(flow), self._feeder.draw_slope(flow))
        return [BusReading(*row) for row in zip(*(c.tolist() for c in columns), strict=True)]
