"""Tune a scikit-learn model on a Dask cluster, and read the trials into a data frame.

Every thread of the cluster is kept busy, and a fit that hangs or runs out of memory is a failed
trial.

Kill it at any moment and start it again: it carries on from the folder `svm-search`. To use other
machines, give `Client` the address of their scheduler.
"""

import pandas as pd
from distributed import Client
from sklearn.datasets import load_digits
from sklearn.model_selection import cross_val_score
from sklearn.svm import SVC


def error(params):
    return 1 - cross_val_score(SVC(**params), *load_digits(return_X_y=True), cv=3).mean()


def main():
    import catcma_jax as cc  # not at the top, since each worker imports this file

    space = {
        "C": cc.Float(1e-2, 1e3, log=True),
        "gamma": cc.Float(1e-6, 1e-1, log=True),
        "kernel": cc.Categorical(["rbf", "poly", "sigmoid"]),
    }
    local = {"n_workers": 2, "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with Client(**local) as client:
        result = cc.minimize(
            error,
            space,
            key=0,
            max_evaluations=36,
            jit=False,
            executor=client.get_executor(),
            workers=sum(client.nthreads().values()),
            timeout=600,
            catch=MemoryError,
            checkpoint="svm-search",
        )
    trials = pd.DataFrame(result.trials)
    print(trials.nsmallest(5, "fitness"))
    print(trials.groupby("params.kernel")["fitness"].agg(["count", "min"]))
    print(f"{trials['seconds'].sum():.0f} s of evaluations, and {trials['error'].count()} failed")
    print(f"accuracy {1 - result.fitness:.3f}")


if __name__ == "__main__":
    main()
