"""All that a proof watches on one circuit: its limits, and what its controls sense."""

from contextlib import suppress

import numpy as np

from opfrelax._arrays import Array, vstack
from opfrelax.powerflow.controls.circuit import ControlledFlow, LocalControls
from opfrelax.powerflow.flow import Flow
from opfrelax.problem.opf import Opf
from opfrelax.studies.safety.bands import Bands
from opfrelax.studies.safety.curve_bends import Sensors
from opfrelax.studies.safety.formulas import LimitFormulas
from opfrelax.studies.safety.linearised import Excursion, Linearised, Solved
from opfrelax.studies.safety.tap_sites import TapSites


class Watched:
    """The limits, and then the controls' bands. `rows` are the linear functions that they need."""

    def __init__(self, opf: Opf, controls: LocalControls) -> None:
        self.taps, self._now = TapSites(controls.tapping), controls.tapping.now
        self.limits, self.bands = LimitFormulas(opf, self.taps), Bands(controls, self.taps)
        self.of_bands = slice(self.limits.rows.shape[0], None)
        self.rows = vstack([self.limits.rows, self.bands.quantities.rows])
        self.sensors: Sensors | None = None
        if curves := controls.curves:
            offer = curves.offer(opf.ports, opf.ports.as_found.device)
            self.sensors = Sensors(curves, offer, self.bands.probes[curves.probes.index])

    def seen(self, controlled: ControlledFlow) -> tuple[Solved, Array]:
        """The flow as a proof sees it, and its excess over the limits."""
        flow = Flow(controlled.scenario.ports, controlled.setpoints, controlled.vector)
        unknowns = self.taps.unknowns(flow.state, gain := self._now / controlled.state.taps)
        sensed = self.sensors.rows @ unknowns if self.sensors else np.zeros(0)
        solved = Solved(flow, gain, self.rows @ unknowns, sensed)
        return solved, self.limits.excess(solved.rows, lambda: controlled.flow)

    def linearised(self, region: Excursion) -> Linearised | None:
        with suppress(RuntimeError):
            return Linearised(self.taps, self.rows, region, self.sensors)
        return None
