"""The bounds behind ramps and resting states hold at sampled flows, and are not idle."""

from dataclasses import replace

import numpy as np
import pytest
from controlled_feeders import script

import opfrelax as opf
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.run import prepare
from opfrelax.problem.opf import Opf
from opfrelax.problem.requirements import Requirements
from opfrelax.studies.envelopes.exports import Customers, Exports, with_exports
from opfrelax.studies.safety import linearised
from opfrelax.studies.safety.affine import enclose, linear_model
from opfrelax.studies.safety.chord import chord_errors, chord_region
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.operated import Operated

LAWS = ["vminpu=0.6 vmaxpu=1.4", "vminpu=0.97 vmaxpu=1.01", "vminpu=0.97 vmaxpu=1.01 model=4"]


def operated(seed, tmp_path):
    """With kinks or steps in the loads' laws, and limits on currents, powers and unbalance."""
    (master := tmp_path / "feeder.dss").write_text(script(seed).replace(LAWS[0], LAWS[seed % 3]))
    net = opf.read(master)
    rated = [replace(b, max_kva=2e4) for b in net.branches]
    net = net.replace(
        branches=[replace(b, max_amps=900) if hasattr(b, "z_ohm") else b for b in rated]
    )
    if seed == 5:  # a tap on a line, whose current has a limit
        line = replace(net.branches[1], tap_range=(0.9, 1.1, 32))
        control = opf.RegulatorControl("panel", line.name, r_volts=2, x_volts=3)
        net = net.replace(branches=[net.branches[0], line, *net.branches[2:]]).add(control)
    customers = Customers([load.name for load in net.loads[-4:]], [0.25] * 4)
    ports = prepare(with_exports(net, customers), "as-given")
    problem = Opf.of(ports, "loss", None, None, Requirements(False, False, 5))
    return Operated(Exports(problem, customers.shares).moves, LocalControls(ports), None)


@pytest.fixture(params=[1, 5, 7, 11, 19, 28])
def feeder(request, tmp_path, monkeypatch):
    if request.param % 4 == 3:
        monkeypatch.setattr(linearised, "_MOST_GROUPS", 4)
    return operated(request.param, tmp_path)


def test_the_flows_stay_near_their_chord(feeder):
    state, x = feeder.controls.as_found, np.array([40.0, -20, 30, 60])
    start, *between, end = (
        feeder.watched.seen(feeder.flow(t * x, state, None))[0] for t in np.linspace(0, 1, 9)
    )
    region = chord_region(start, end)
    bow, step = chord_errors(feeder.watched.linearised(region), region).of_rows.T
    t = np.linspace(0, 1, 9)[1:-1, None]
    off = abs(np.array([at.rows for at in between]) - (1 - t) * start.rows - t * end.rows)
    assert 0.02 < (off / (t * (1 - t) * bow + step + 1e-6 * (1 + abs(start.rows)))).max() <= 1


def test_limits_and_bands_stay_near_their_tangents_as_taps_and_banks_move(feeder):
    bands, watched, random = feeder.watched.bands, feeder.watched, np.random.default_rng(0)
    places, x = bands.places(feeder.controls.as_found), np.full(4, 25.0)
    is_free = np.arange(len(places)) < bands.taps + (not watched.sensors)
    last = [len(own) - 1 for own in bands.values]
    ends = np.clip([places - is_free, places + is_free], 0, last)
    centre = np.append(0 * x, bands.variables(places))
    half = abs(np.array([np.append(x, bands.variables(end)) for end in ends]) - centre).max(axis=0)
    at, excess = watched.seen(feeder.flow(0 * x, bands.state(places), None))
    first = watched.linearised(linearised.Excursion.at(at))
    model = linear_model(feeder, first, at, half)
    affine, used = enclose(feeder, first, excess, model, centre, half), 0
    for _ in range(12):
        own, kw = random.integers(ends[0], ends[1] + 1), x * random.choice([-1, 1], 4)
        flow = feeder.flow(kw, bands.state(own), None)
        (solved, found), d = watched.seen(flow), np.append(kw, bands.variables(own)) - centre
        true = replace(feeder.moves.opf, ports=flow.flow.ports).excess(flow.flow)
        np.testing.assert_allclose(found.reshape(2, -1).max(axis=0), true, atol=1e-6)
        slack, real = affine.limits.offset - excess + 1e-7, excess > -FAR / 2
        used = max(used, ((found - excess - affine.limits.slope @ d) / slack)[real].max())
        assert (found <= affine.ceiling + 1e-7).all()
        above = bands.weights @ bands.sensed(solved.rows[watched.of_bands])
        above -= affine.bands.offset + affine.bands.slope @ d
        assert ((above >= -1e-6) & (above <= affine.spread + 1e-6)).all()
    assert 0.02 < used <= 1
