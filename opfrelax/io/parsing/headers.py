"""Finds a table's columns under the names and units that other people's software gives them."""

import math
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.parsing.cells import key
from opfrelax.io.parsing.table import Alias, Table

KW = {"kw": 1.0, "mw": 1e3, "w": 1e-3, "gw": 1e6}
KWH = {"kwh": 1.0, "mwh": 1e3, "wh": 1e-3}
_CURRENCY = r"eur|euro|usd|gbp|chf|aud|cad|nzd|dkk|nok|sek|pln|czk|jpy|cny|inr|ct|cents?|c|p"
PER_KWH = {f"({_CURRENCY})?(per)?{unit}": 1 / factor for unit, factor in KWH.items()}
_PREFIXES = {"": 1e-3, "k": 1.0, "m": 1e3, "g": 1e6}
# A word of its own, a part of one as in "kWhUsed", or amperes. The kW of "11 kW charger" is none.
_UNIT = re.compile(
    r"(?<!\d)(?<!\d )(?:(?i:(?<![a-z])[kmg]?(?:w ?h?|va|varh?|amps?)(?![a-z]))"
    r"|(?:[kKMG]Wh?|(?<=[a-z])Wh?)(?![a-z])|(?i:[kmg]wh?$|^[kmg]wh)|(?<=[(\[])k?A(?=[)\]]))"
)


def stated_unit(header: str) -> str | None:
    """In lower case. One in brackets comes before any other."""
    text = unicodedata.normalize("NFKC", header)
    found = _UNIT.findall("".join(re.findall(r"[(\[].*?[)\]]", text))) or _UNIT.findall(text)
    return key(found[-1]) if found else None


@dataclass(frozen=True)
class Column:
    """`words` are its other names, the likeliest first, with spaces between them.

    `units` holds patterns, each with its factor to the unit of `name`. One must stand beside the
    word, as in "Energy (kWh)" and "kWhDelivered".
    """

    name: str
    words: str
    units: Mapping[str, float] = field(default_factory=dict)

    def fit(self, header: str) -> tuple[int, float] | None:
        """The header's rank among the names, and its factor."""
        if (own := key(header)) == key(self.name):
            return -1, 1.0
        for rank, word in enumerate(self.words.split()):
            for unit, factor in (self.units or {"": 1.0}).items():
                if word in own and re.fullmatch(f"{word}(in)?{unit}|{unit}{word}", own):
                    return rank, factor
        alone = key(self.name) in self.units and own in self.units  # as "MW" is for "kw"
        return (0, self.units[own]) if alone else None

    def factor_of(self, unit: str) -> float | None:
        """None if the unit is of another kind."""
        if not (parts := re.fullmatch("([kmg]?)(?:w|va)(h?)", unit)):
            return None
        if bool(parts[2]) == (self.units is KW):
            return None
        return _PREFIXES[parts[1]] ** (-1 if self.units is PER_KWH else 1)

    def without_unit(self, table: Table) -> str | None:
        """A header that would be this column, if it had a unit."""
        words = self.words.split() if self.units and self.name not in table else []
        return next((h for word in words for h in table.headers if key(h) == word), None)

    def ask_for_unit(self, header: str) -> str:
        unit = "kWh" if self.name.endswith("kwh") else "kW"
        unit = "per kWh" if self.units is PER_KWH else unit
        return (
            f"its unit is in doubt. Put the unit in the header, as in '{header} ({unit})'; or if "
            f"it is {unit}, give {_how_to_map(self.name, header)}"
        )


def spellings(columns: Sequence[Column]) -> list[str]:
    """Enough of the names to tell the header from a title above it."""
    return [
        word + unit
        for column in columns
        for word in (column.name, *column.words.split())
        for unit in ("", *filter(str.isalpha, column.units))
    ]


def chosen_for(columns: Sequence[Column], mapping: Mapping[str, str]) -> dict[str, Alias]:
    """The entries of the user's mapping, such as "energy_wh": "Used", that are for `columns`."""
    return {
        column.name: Alias(str(header), fit[1])
        for name, header in mapping.items()
        for column in columns
        if (fit := column.fit(name))
    }


def _with_own_unit(
    table: Table, columns: Sequence[Column], name: str, alias: Alias
) -> tuple[str, Alias]:
    """A chosen header's unit counts. It also tells twins apart, as a load in kW and one in kWh."""
    own = next(column for column in columns if column.name == name)
    if not own.units or (unit := stated_unit(alias.header)) is None:
        return name, alias
    for column in (column for column in columns if column.words == own.words):
        if (factor := column.factor_of(unit)) is not None:
            if alias.factor == 1 or (column is own and math.isclose(alias.factor, factor)):
                return column.name, Alias(alias.header, factor)
            raise InputError(
                f"{table.where}, column {alias.header!r}: columns gives it another unit than its "
                f"header does; give {_how_to_map(name, alias.header)}"
            )
    raise InputError(f"{table.where}, column {alias.header!r}: its unit cannot give {name}")


def recognised(
    table: Table, columns: Sequence[Column], chosen: Mapping[str, Alias], name: str
) -> Table:
    """The table, answering to the names of `columns`, with a note on those that it calls otherwise.

    Of the user's `chosen` headers, those that the table has come first.
    """
    aliases = dict(
        _with_own_unit(table, columns, *entry)
        for entry in chosen.items()
        if entry[1].header in table
    )
    taken = {key(alias.header) for alias in aliases.values()}
    said = []
    for column in (column for column in columns if column.name not in aliases):
        fits = [(fit, h) for h in table.headers if key(h) not in taken and (fit := column.fit(h))]
        if fits and (best := min(fits, key=lambda entry: entry[0][0]))[0][0] >= 0:
            aliases[column.name] = Alias(best[1], best[0][1])
            taken.add(key(best[1]))
            said.append(f"{best[1]!r} gives {column.name}")
    notes = [f"In {name}, {listed(said, 20)}."] * bool(said)
    keyed = {key(column): alias for column, alias in aliases.items()}
    return replace(table, aliases=keyed, notes=(*table.notes, *notes))


def require(table: Table, column: Column, otherwise: str = "") -> None:
    if column.name in table:
        return
    if header := column.without_unit(table):
        raise InputError(f"{table.where}, column {header!r}: {column.ask_for_unit(header)}")
    try:
        table.require(column.name)
    except InputError as error:
        remedy = f"Say which it is, with {_how_to_map(column.name, 'HEADER')}{otherwise}"
        raise InputError(f"{error}. {remedy}") from None


def doubts(table: Table, columns: Sequence[Column]) -> dict[str, str]:
    """Why each header that lacks a unit is not used."""
    return {h: column.ask_for_unit(h) for column in columns if (h := column.without_unit(table))}


def _how_to_map(name: str, header: str) -> str:
    return f"columns={{{name!r}: {header!r}}} or --column {f'{name}={header}'!r}"
