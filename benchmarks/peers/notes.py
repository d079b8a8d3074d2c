"""The method, and where the tools' problems differ. Printed under the tables."""

METHOD = """
### Method

- Times run from the input file to set-points: read, build and solve. For opfrelax they include
  its own power flow and its proof. *First call* is in a new process and includes every import;
  *second call* repeats all the work in that process, with nothing left to import. Starting Python
  is not counted. Each is the least of up to three processes. Slow runs are not repeated.
- Memory is the peak of the tool's own process after the first call.
- *Above ours* is relative. Objectives within 1e-6 tie. A limit is kept if it is passed by no more
  than 1e-5 of its size. Our bound is checked against every judged point that keeps the limits.
"""

MULTIPHASE = """
OpenDSS judges. All tools read one script: the published feeder, with taps held where its controls
leave them, and voltage limits of 0.9 to 1.1 pu, which do not bind. Each capacitor phase becomes a
generator of 0 to its nameplate kvar, since distopf cannot move a capacitor smoothly. Loads are wye
and of constant power, unless "as given". The loss includes that in the source's impedance.

- distopf solves an approximation: a linear, lossless flow, and a loss without mutual resistance.
  It takes the loads from OpenDSS's first solution, and linearises their dependence on voltage.
- Its matrix model leaves out split-phase secondaries, which carry all of the 8500-node feeder's
  load. That load is moved to the primaries for it, so its network is the smaller one.
- The textbook model is BFM-SDP, a CVXPY variable for each line. It uses opfrelax's reader, and
  takes only constant-power wye loads. Its value is a solver's, and nothing confirms it.
"""

BALANCED = """
PYPOWER's `runpf` judges. Each case gains six generators, evenly spaced by bus number. They can meet
half the load at marginal costs of 40 to 60, and give or take half their MW in Mvar; the source
costs 50. Limits are the case's own, but a "vmin" row raises the lower voltage limit until it binds.
All tools solve the full AC problem, the peers to a local optimum at their default tolerances.

- All get the same tables, already in per unit: opfrelax as `.m` text, the peers as binary `.mat`.
- pandapower limits a branch's current, and the others its MVA. No rating binds.
- pandapower runs without numba. Its converter's stand-in ratings of 99,999 kA are removed: with
  them it is slower, and does not converge on case141.
- PYPOWER crashes on a case with no rating, so it gets one loose rating there.
"""
