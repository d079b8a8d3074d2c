"""Table 4.1: BIM-SDP against BFM-SDP, with voltages within 5%."""

from benchmarks.thesis import chapter_4


def run(quick, out):
    return f"""### Table 4.1: BIM-SDP and BFM-SDP, 0.95 to 1.05 pu

{chapter_4.comparison("table_4_1", 0.05, quick)}

The printed values for ieee34 are no losses: the thesis finds that OPF infeasible too. The losses
and the conditioning are discussed under Table 4.2.
"""
