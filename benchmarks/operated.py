"""The OPF with local controls, shedding and fair shares, each replayed in OpenDSS.

    python -m benchmarks.operated [PATTERN ...]

"Best at rest" is the least objective over the resting states that a walk finds with the devices as
found. "Replay" is the largest difference from OpenDSS's voltages, in pu.
"""

import sys
from fnmatch import fnmatch
from pathlib import Path
from tempfile import TemporaryDirectory
from time import process_time

import opfrelax as opf
from benchmarks.feeders import DATA
from opfrelax.io.opendss.setpoints import script
from opfrelax.powerflow.controls.circuit import LocalControls
from opfrelax.powerflow.controls.settling import resting_states, settle
from opfrelax.powerflow.run import prepare
from opfrelax.problem.objectives import Loss
from tests import dss_engine

IEEE13, IEEE34 = "opendss/13Bus/IEEE13Nodeckt.dss", "opendss/34Bus/ieee34Mod1.dss"
IEEE123 = "opendss/123Bus/IEEE123Master.dss"
PLANT13 = "new pvsystem.pv bus1=675 kv=4.16 kva=9000 pmpp=9000 kvarmax=0 kvarmaxabs=0"
PLANT123 = "new pvsystem.pv bus1=83 kv=4.16 kva=3000 pmpp=3000 kvarmax=0 kvarmaxabs=0"
WITH_VARS = "new pvsystem.pv{0} bus1={0} kv=4.16 kva={2} pmpp={1}\n".format
VARS13 = WITH_VARS(675, 1000, 1100) + WITH_VARS(671, 500, 550)
VARS123 = WITH_VARS(83, 600, 660) + WITH_VARS(48, 400, 440) + WITH_VARS(65, 400, 440)
FIVE, LOW_VOLTAGE = {"vmin": 0.95, "vmax": 1.05}, {"vmin": 0.94, "vmax": 1.1}
LOCAL, SHED, CURTAIL = {"controls": "local"}, {"objective": "shed"}, {"objective": "curtailment"}
CASES = {
    "local/loss-13": (IEEE13, "", LOCAL),
    "local/loss-123": (IEEE123, "", LOCAL),
    "local/vars-13": (IEEE13, VARS13, LOCAL),
    "local/vars-123": (IEEE123, VARS123, LOCAL),
    "local/curtail-13": (IEEE13, PLANT13, LOCAL | CURTAIL | {"vmax": 1.06, "ganged": True}),
    "local/curtail-123": (IEEE123, PLANT123, LOCAL | CURTAIL | FIVE | {"ganged": True}),
    "local/curves": ("controls/lv_curves.dss", "", LOCAL | CURTAIL),
    "shed/34-local": (IEEE34, "", LOCAL | SHED | FIVE),
    "shed/34": (IEEE34, "", SHED | FIVE),
    "shed/123-heavy": (IEEE123, "solve\nset controlmode=off loadmult=1.5", SHED | FIVE),
    "shed/outage": (
        "controls/ieee123_outage.dss",
        "",
        SHED | {"discrete": "switches", "locked": "line.l116"},
    ),
    "fair/lv-equal": ("solar/lv.dss", "", CURTAIL | LOW_VOLTAGE | {"fairness": "equal"}),
    "fair/lv-max-min": ("solar/lv.dss", "", CURTAIL | LOW_VOLTAGE | {"fairness": "max-min"}),
    "fair/123-max-min": ("solar/ieee123.dss", "", CURTAIL | FIVE | {"fairness": "max-min"}),
}


def best_at_rest(net, result):
    if result.controls != "local" or result.minimised != "loss":
        return ""
    states = resting_states(settle(LocalControls(prepare(net, "as-given"))))
    return f"{min(Loss().cost(rest.flow) for rest in states):.6g}"


def replay_error(master, net, result):
    (setpoints := master.with_name("setpoints.dss")).write_text(
        script(master, net, result, "as-given")
    )
    theirs = dss_engine.solve(master, setpoints).voltages
    live = {node: voltage for node, voltage in theirs.items() if abs(voltage) > 0.1}
    ours = dss_engine.phasors(result)
    return max(abs(abs(ours[node]) - abs(voltage)) for node, voltage in live.items())


def row(file, extra, options, folder):
    (master := folder / "master.dss").write_text(f'redirect "{DATA / file}"\n{extra}\nsolve\n')
    net, started = opf.read(master), process_time()
    result = opf.solve(net, gap=0.001, **options)
    cells = [
        result.status,
        *(f"{v:.6g}" if v is not None else "" for v in (result.objective, result.lower_bound)),
    ]
    seconds = f"{process_time() - started:.1f}"
    error = f"{replay_error(master, net, result):.0e}" if result.feasible else ""
    return [*cells, best_at_rest(net, result), seconds, error]


def main():
    header = "case", "status", "objective", "bound", "best at rest", "CPU s", "replay"
    print(f"| {' | '.join(header)} |\n{'|---' * len(header)}|")
    with TemporaryDirectory() as folder:
        for name, case in CASES.items():
            if any(fnmatch(name, pattern) for pattern in sys.argv[1:] or ["*"]):
                print(f"| {' | '.join([name, *row(*case, Path(folder))])} |", flush=True)


if __name__ == "__main__":
    main()
