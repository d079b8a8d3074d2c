"""The classes of OpenDSS elements that are read, by what they do."""

SERIES = ("line", "reactor", "fault")
WIRING = ("vsource", "transformer", "autotrans", *SERIES)
GENERATORS = ("pvsystem", "generator", "storage")
DEVICES = ("capacitor", *GENERATORS)
MODELLED = (*WIRING, "isource", "load", *DEVICES)
