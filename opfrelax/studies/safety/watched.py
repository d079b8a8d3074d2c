"""All that a proof watches on one circuit: its limits, and what its controls sense."""

from contextlib import suppress

import numpy as np

from opfrelax._arrays import Array, vstack
from opfrelax.circuit.tapping import Tapping
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.studies.safety.bands import Bands
from opfrelax.studies.safety.curve_bends import Sensors
from opfrelax.studies.safety.formulas import LimitFormulas
from opfrelax.studies.safety.linearised import Excursion, Linearised, Solved
from opfrelax.studies.safety.tap_sites import TapSites


class Watched:
    """The limits, with the controls held. `rows` are the linear functions that they need."""

    sensors: Sensors | None = None

    def __init__(self, opf: Opf, tapping: Tapping | None = None) -> None:
        self.taps = TapSites(tapping or Tapping.of(opf.circuit, []))
        self.limits = LimitFormulas(opf, self.taps)
        self.rows = self.limits.rows

    def solved(self, flow: Flow, gain: Array) -> Solved:
        unknowns = self.taps.unknowns(flow.state, gain)
        sensed = self.sensors.rows @ unknowns if self.sensors else np.zeros(0)
        return Solved(flow, gain, self.rows @ unknowns, sensed)

    def linearised(self, region: Excursion) -> Linearised | None:
        with suppress(RuntimeError):
            return Linearised(self.taps, self.rows, region, self.sensors)
        return None


class WatchedControls(Watched):
    """The limits and the controls' bands, whose rows come after those of the limits."""

    def __init__(self, opf: Opf, controls: LocalControls) -> None:
        super().__init__(opf, controls.tapping)
        self.bands, self._now = Bands(controls, self.taps), controls.tapping.now
        self.of_bands = slice(self.rows.shape[0], None)
        self.rows = vstack([self.rows, self.bands.quantities.rows])
        if curves := controls.curves:
            offer = curves.offer(opf.ports, opf.ports.as_found.device)
            self.sensors = Sensors(curves, offer, self.bands.probes[curves.probes.index])

    def seen(self, controlled: ControlledFlow) -> tuple[Solved, Array]:
        """The flow as a proof sees it, and its excess over the limits."""
        flow = Flow(controlled.scenario.ports, controlled.setpoints, controlled.vector)
        solved = self.solved(flow, self._now / controlled.state.taps)
        return solved, self.limits.excess(solved.rows, lambda: controlled.flow)
