"""How a load's power depends on the voltage across it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from opfrelax.network._frozen import Frozen

Terms: TypeAlias = Sequence[tuple[float, float]]
"""(share, exponent) pairs: the factor Σ share·mᵉˣᵖᵒⁿᵉⁿᵗ at m times the rated voltage."""


@dataclass(frozen=True, slots=True)
class LoadPiece(Frozen):
    """Another law for `vmin` < m ≤ `vmax`. A `vmax` of None has no upper end."""

    vmin: float
    vmax: float | None
    p: Terms
    q: Terms


@dataclass(frozen=True, slots=True)
class LoadModel(Frozen):
    """Factors on a load's kW and kvar. The default is constant power.

    `pieces` replace the law over voltage ranges that do not overlap, as OpenDSS does outside
    `Vminpu` to `Vmaxpu`.
    """

    p: Terms = ((1.0, 0.0),)
    q: Terms = ((1.0, 0.0),)
    pieces: Sequence[LoadPiece] = ()

    @classmethod
    def exponential(cls, p: float, q: float | None = None) -> Self:
        """kW·mᵖ and kvar·m^q: 1 is constant current, 2 constant impedance."""
        return cls(((1.0, p),), ((1.0, p if q is None else q),))

    @classmethod
    def zip(cls, p: Sequence[float], q: Sequence[float] | None = None) -> Self:
        """Shares of constant impedance, current and power, in that order."""

        def terms(shares: Sequence[float]) -> Terms:
            impedance, current, power = shares
            return ((impedance, 2.0), (current, 1.0), (power, 0.0))

        return cls(terms(p), terms(p if q is None else q))


CONSTANT_POWER = LoadModel()
