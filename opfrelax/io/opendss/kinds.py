"""The classes of OpenDSS elements that are read, by what they do."""

SERIES = ("line", "reactor", "fault")
WIRING = ("vsource", "transformer", "autotrans", *SERIES)
GENERATORS = ("pvsystem", "generator", "storage")
DEVICES = ("capacitor", *GENERATORS)
MODELLED = (*WIRING, "isource", "load", *DEVICES)
METERS = ("monitor", "energymeter", "sensor")
DISPATCHERS = ("invcontrol", "expcontrol", "storagecontroller", "gendispatcher", "espvlcontrol")
SWITCHING = ("fuse", "recloser", "relay", "swtcontrol")
CONTROLS = ("regcontrol", "capcontrol", *DISPATCHERS, *SWITCHING, "upfccontrol")
