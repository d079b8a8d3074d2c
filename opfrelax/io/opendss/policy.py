"""Which parts of a script reach the engine. A command that is not listed here is refused."""

MOST_BYTES = 100 * 10**6  # over every file that a script reads, each time it reads it
MOST_FILES = 50_000
MOST_DEPTH = 50

EDITS = {"new", "edit", "batchedit"}
CONTINUATIONS = {"more", "m", "~"}
COORDINATES = {"buscoords", "latlongcoords"}


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


# These change the circuit or its state, and write nothing.
PASSED = _words("""
    select enable disable open close reset clear ? init buildy makebuslist reprocessbuses
    calcvoltagebases setkvbase setloadandgenkv setbusxy interpolate rotate allocateloads capacity
    reduce remove reconductor makeposseq
    _initsnap _solvenocontrol _samplecontrols _docontrolactions _solvedirect _solvepflow
""")
SOLVING = PASSED - _words("select enable disable open close clear ? setkvbase setbusxy") | {"solve"}
RENAMED = {"clearall": "clear", "solveall": "solve", "estimate": "allocateloads"}

TIME_STEPS = _words("next updatestorage cleanup finishtimestep")  # skipped
# Reports, plots, saved files and the user interface: no part of a snapshot.
SKIPPED = _words("""
    show plot export save dump help quit panel about get fileedit formedit alignfile top comhelp
    voltages currents powers seqvoltages seqcurrents seqpowers losses phaselosses cktlosses totals
    classes userclasses zsc zsc10 zsc012 zscrefresh ysc puvoltages varvalues varnames variable vdiff
    summary nodediff nodelist allpceatbus allpdeatbus totalpowers pstcalc relcalc uuids obfuscate
    di_plot comparecases yearlycurves visualize closedi exportoverloads exportvviolations
    addbusmarker clearbusmarkers giscoords cvrtloadshapes _showcontrolqueue connect disconnect
    calcincmatrix calcincmatrix_o refine_buslevels calclaplacian
    sample newactor wait abort clone
""")
SKIPPED_OPTIONS = _words("""
    editor casename log recorder querylog tracecontrol demandinterval diverbose overloadreport
    voltexceptionreport showexport showreports registryupdate dssvisualizationtool
    activeactor cpu parallel concatenatereports
""")

LIBRARY_PROPERTIES = _words("usermodel shaftmodel dynadll")
TEXT_FILE_PROPERTIES = _words("csvfile pqcsvfile")
BINARY_FILE_PROPERTIES = _words("sngfile dblfile")
# The first letters of each class's `action`s that write a file.
SAVING_ACTIONS = {"loadshape": "ds", "tshape": "ds", "priceshape": "ds", "energymeter": "sz"}
# No property of these needs a look, and they are nearly all of a large script.
PLAIN_CLASSES = _words("line load transformer linecode")
