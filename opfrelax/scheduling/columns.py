"""What charge-point operators and utilities call the columns of requests and of a base load."""

from collections.abc import Mapping

from opfrelax._words import listed
from opfrelax.errors import InputError
from opfrelax.io.parsing.headers import KW, KWH, PER_KWH, Column, chosen_for
from opfrelax.io.parsing.table import Table


def _time_names(events: str) -> str:
    """A date comes last, since a table that also has the time of day splits the two."""
    ends = ("datetime", "timestamp", "time", "", "at", "on", "dt", "date")
    names = [event + end for event in events.split() for end in ends]
    return " ".join(form for name in names for form in (name, f"{name}utc", f"utc{name}"))


ID = Column("id", "sessionid transactionid chargingeventid chargingevent requestid session")
# "Connected time" comes last, since it is more often the length of the stay.
ARRIVAL = Column(
    "arrival",
    _time_names(
        "arrival connection connectionstart connect plugin pluggedin sessionstart "
        "transactionstart start started chargingstart chargestart begin connected"
    ),
)
DEPARTURE = Column(
    "departure",
    _time_names(
        "departure disconnect disconnection connectionend plugout unplug unplugged "
        "sessionend sessionstop transactionstop transactionend end ended stop stopped chargingend "
        "chargeend disconnected"
    ),
)
ENERGY = Column(
    "energy_kwh",
    "energy totalenergy total delivered energydelivered deliveredenergy energyconsumed consumed "
    "consum consumption charged chargedenergy energycharged energyprovided usage volume requested "
    "energyrequested requestedenergy demand",
    KWH,
)
RATE = Column(
    "max_kw",
    "max pmax maxpower maximumpower maxrate maxchargingpower maxchargepower ratedpower "
    "chargerpower peakpower chargingpower power rate",
    KW,
)
BUS = Column("bus", "busname node")
REQUESTS = (
    ID,
    ARRIVAL,
    DEPARTURE,
    ENERGY,
    RATE,
    Column("min_kw", "min minpower minimumpower minrate", KW),
    Column("least_kw", "least leastpower leastrate", KW),
    BUS,
    Column("phase", "phases"),
)
# ElaadNL's open transactions state no units. Its documentation does.
ELAAD = ("UTCTransactionStart", {"energy_kwh": "TotalEnergy", "max_kw": "MaxPower"})

_ZONES = ("utc", "cet", "cetcest", "eeteest", "wetwest")  # as in ENTSO-E's "MTU (CET/CEST)"
TIME = Column(
    "time",
    "timestamp datetime utctimestamp timestamputc datetimeutc timeutc "
    + _time_names("intervalstart periodstart start")
    + "".join(f" mtu{zone} time{zone}" for zone in _ZONES)
    + " mtu deliveryperiod period interval date",
)
_LOADS = "load base baseload demand totalload totaldemand netload siteload power activepower p "
_LOADS += "realpower consumption usage import energy"
LOAD, METERED = Column("kw", _LOADS, KW), Column("kwh", _LOADS, KWH)
TARGET = Column("target_kw", "target targetload targetpower", KW)
LIMIT = Column("max_kw", "max limit sitelimit importlimit gridlimit maxpower capacity", KW)
PRICE = Column(
    "price", "price energyprice spotprice dayaheadprice spot dayahead tariff rate lmp rrp", PER_KWH
)
BASE_LOAD = (TIME, LOAD, METERED, TARGET, LIMIT, PRICE, Column("solar", ""))


def checked(mapping: Mapping[str, str] | None) -> dict[str, str]:
    if mapping is None:
        return {}
    if not isinstance(mapping, Mapping) or not all(isinstance(h, str) for h in mapping.values()):
        raise InputError("columns must map our names to headers, as in {'arrival': 'Plugged'}")
    known = (*REQUESTS, *BASE_LOAD)
    for name, header in mapping.items():
        if not chosen_for(known, {name: header}):
            names = listed(list(dict.fromkeys(column.name for column in known)), 20)
            raise InputError(f"columns: {name!r} is not one of {names}")
    return dict(mapping)


def refuse_unmatched(mapping: Mapping[str, str], *tables: Table) -> None:
    for name, header in mapping.items():
        if not any(alias.header == header for t in tables for alias in t.aliases.values()):
            raise InputError(f"columns: no table has a column {header!r} to give {name}")
