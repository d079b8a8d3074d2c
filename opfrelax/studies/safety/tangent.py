"""The tangent to the power flow at the centre of a box, and how far the true flows are from it."""

from typing import NamedTuple

import numpy as np

from opfrelax._arrays import Array, Sparse, diagonal, sparse, vstack, zeros
from opfrelax.circuit.load_laws import KINK_WIDTH
from opfrelax.powerflow.flow import Flow
from opfrelax.studies.safety.bends import Bending
from opfrelax.studies.safety.formulas import FAR
from opfrelax.studies.safety.gains import responses
from opfrelax.studies.safety.linearised import Errors, Excursion, Linearised, Solved

_TINY = 1e-30


class Tangent(NamedTuple):
    """Where it goes, and its slopes by each variable."""

    region: Excursion
    setpoints: Sparse
    of_taps: Array  # how far each tap's site moves
    of_rows: Array
    radial: Array  # the slopes of each port's |U|
    swell: Array  # how far above that line it can be
    pull: Array  # of each variable, on the U that it moves most


def drawn_by(flow: Flow, setpoints: Sparse) -> Sparse:
    """Ports × variables: the currents' slopes at fixed voltages, from those of the set-points."""
    u, ports = flow.across[flow.ports.devices], flow.ports
    per_unit = -np.where(ports.ranges.susceptance, u, 1 / np.where(u == 0, np.inf, u.conj()))
    of_devices = diagonal(per_unit) @ setpoints.conj()
    return vstack([zeros(len(ports.laws), setpoints.shape[1]), of_devices])


def tangent_at(
    linearised: Linearised, at: Solved, setpoints: Sparse, half: Array, first_tap: int = 0
) -> Tangent:
    """The tangent for variables within `half` of theirs at a flow. Raises RuntimeError.

    They move the devices by `setpoints`, and the taps' gains are among them.
    """
    taps, ports, across = linearised.taps, at.flow.ports, at.flow.across
    count = taps.count + ports.count
    sites = taps.across @ taps.unknowns(at.flow.state, at.gain)
    of_gains = sparse(sites, np.arange(taps.count), first_tap + taps.tap, (count, len(half)))
    direct = vstack([zeros(taps.count, len(half)), drawn_by(at.flow, setpoints)]) + of_gains
    followed = vstack([linearised.across, linearised.rows])
    slopes = responses(linearised.factorised(at), followed, linearised.inputs @ direct)
    ends = taps.count, count, len(slopes) - len(at.sensed)
    of_taps, of_ports, of_rows, of_sensed = np.split(slopes, ends)
    size, reach = abs(across).clip(_TINY), abs(of_ports) @ half
    outward = (of_ports * (across.conj() / size)[:, None]).real
    along = abs(outward) @ half
    swell = reach**2 / (2 * (size - along).clip(_TINY))
    radial = np.minimum(along + swell, reach)
    turned = half[first_tap : first_tap + len(at.gain)]
    span, moved = (size - along, size + radial), abs(setpoints) @ half
    region = Excursion(at, reach, radial, *span, moved, turned, abs(of_sensed) @ half)
    pull = abs(of_ports).max(axis=0)
    return Tangent(region, setpoints, abs(of_taps) @ half, of_rows, outward, swell, pull)


def tangent_errors(
    linearised: Linearised, region: Excursion, of_taps: Array, rise_and_fall: Array | None = None
) -> Errors | None:
    """How far the true flows are from the tangent, or None if its box is too wide.

    With `rise_and_fall`, it holds only where the tangent moves each |U| up and down by no more.
    """
    moves = np.minimum(
        region.radial, np.full((2, 1), np.inf) if rise_and_fall is None else rise_and_fall
    )

    def forcing(bent: Bending, strayed: Array) -> Array:
        reach, edges, sites = region.reach, linearised.bends.edges, len(of_taps)
        size, edges = abs(region.start.flow.across[: edges.shape[1]]), edges.clip(max=FAR)
        rise, fall = moves[:, : len(size)]
        past = np.maximum(size + rise - edges, 0) * (edges > size * (1 - KINK_WIDTH))
        past = np.maximum(past, (edges - size + fall) * (edges < size * (1 + KINK_WIDTH)))
        missed = (bent.curvature * bent.taper * reach / 2 + bent.twist) * bent.taper * reach
        missed[: len(size)] += (bent.kinks[:, : len(size)] * past).sum(axis=0)
        missed = np.minimum(missed, strayed[sites:] * reach) + bent.step + bent.curve_missed
        return np.append(region.turned[linearised.taps.tap] * of_taps, missed)[:, None]

    return linearised.errors(region, forcing)
