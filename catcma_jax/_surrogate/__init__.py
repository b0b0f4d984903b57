"""The surrogate: a proposer that picks points with a Gaussian process. Begin with `proposer.py`.

`front.py` has the proposer for several objectives.

Dense linear algebra gains nothing from the lanes, so most functions here work on one run, without
that axis, and are applied by `run_by_run`. Those that have lanes say so.
"""
