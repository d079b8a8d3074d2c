"""How a load's power depends on the voltage across it."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

from opfrelax.network._frozen import Frozen

Terms: TypeAlias = Sequence[tuple[float, float]]
"""(share, exponent) pairs: the factor Σ share·mᵉˣᵖᵒⁿᵉⁿᵗ at m times the rated voltage."""


@dataclass(frozen=True, slots=True)
class LoadPiece(Frozen):
    """Another law for `vmin` < m ≤ `vmax`, at m times a load's rated voltage.

    Args:
        vmin: Its lower end, in pu of the rated voltage.
        vmax: Its upper end likewise, or None if it has none.
        p: (share, exponent) pairs. The factor on the kW is the sum of share·m^exponent.
        q: Likewise for the kvar.

    Examples:
        >>> import opfrelax as opf
        >>> impedance = [(1 / 0.95**2, 2)]
        >>> len(opf.LoadModel(pieces=[opf.LoadPiece(0, 0.95, impedance, impedance)]).pieces)
        1
    """

    vmin: float
    vmax: float | None
    p: Terms
    q: Terms


@dataclass(frozen=True, slots=True)
class LoadModel(Frozen):
    """Factors on a load's kW and kvar, at m times its rated voltage.

    Args:
        p: (share, exponent) pairs. The factor on the kW is the sum of share·m^exponent.
            Default: constant power.
        q: Likewise for the kvar. Default: constant power.
        pieces: Other laws over voltage ranges that do not overlap, as OpenDSS has outside `Vminpu`
            to `Vmaxpu`. Default: none.

    Examples:
        >>> import opfrelax as opf
        >>> opf.LoadModel.zip((0.3, 0.2, 0.5)).p
        ((0.3, 2.0), (0.2, 1.0), (0.5, 0.0))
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
