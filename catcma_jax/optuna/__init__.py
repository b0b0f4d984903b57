"""CatCMA as an Optuna sampler. Needs the `optuna` extra."""

from catcma_jax._checks import import_extra

import_extra("optuna", "optuna")

from catcma_jax.optuna._sampler import CatCMASampler  # noqa: E402

__all__ = ["CatCMASampler"]
