"""Several objectives: some ordinary runs around one Pareto front. Begin with `run.py`."""
