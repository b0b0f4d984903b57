"""An Optuna study: a support vector classifier on scikit-learn's wine data."""

import optuna
from sklearn.datasets import load_wine
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.svm import SVC

from catcma_jax.optuna import CatCMASampler

features, labels = load_wine(return_X_y=True)


def accuracy(trial):
    kernel = trial.suggest_categorical("kernel", ["rbf", "poly", "sigmoid"])
    classifier = SVC(
        C=trial.suggest_float("C", 1e-3, 1e3, log=True),
        gamma=trial.suggest_float("gamma", 1e-4, 10, log=True),
        kernel=kernel,
        degree=trial.suggest_int("degree", 1, 5) if kernel == "poly" else 3,
    )
    return cross_val_score(make_pipeline(StandardScaler(), classifier), features, labels).mean()


optuna.logging.set_verbosity(optuna.logging.WARNING)
study = optuna.create_study(direction="maximize", sampler=CatCMASampler(seed=0))
study.optimize(accuracy, n_trials=80)
print(f"accuracy {study.best_value:.3f} with {study.best_params}")
