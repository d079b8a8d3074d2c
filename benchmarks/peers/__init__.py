"""opfrelax against other tools on the same problems, each answer judged by an outside power flow.

Install the `bench` extra, then run `python -m benchmarks.peers [JOB ...] [--only NAME]`.
"Other tools" in docs/performance.md has the method, and says where the tools' problems differ.
"""
