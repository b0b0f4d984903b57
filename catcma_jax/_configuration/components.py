"""Which classes a search is made of. Nothing else chooses among the capabilities."""

from catcma_jax._constraints.ranker import LagrangianRanker
from catcma_jax._core.config import Components, Config
from catcma_jax._core.protocols import Ranker
from catcma_jax._core.ranking import FitnessRanker
from catcma_jax._core.run import Run
from catcma_jax._core.sampling import DirectSampler
from catcma_jax._gradients.run import GradientRun
from catcma_jax._local_search.run import LocalSearchRun
from catcma_jax._noise.constrained import NoisyLagrangianRanker
from catcma_jax._noise.front import NoisyFrontRanker
from catcma_jax._noise.ranker import NoisyRanker
from catcma_jax._pareto.config import ParetoConfig
from catcma_jax._pareto.ranker import FrontRanker
from catcma_jax._pareto.run import MultiObjectiveRun
from catcma_jax._pareto.sampler import FrontSampler
from catcma_jax._surrogate.front import FrontSurrogate
from catcma_jax._surrogate.proposer import ScoreSurrogate, Surrogate

PLAIN = Components(Run, DirectSampler, FitnessRanker)


def choose(
    config: Config, *, surrogate: bool, noisy: bool, gradient: bool, may_search_locally: bool
) -> Components:
    """The components for a configuration, whose own are ignored.

    Args:
        config: The space, the variant, and the numbers of objectives and constraints.
        surrogate: Whether a model picks the points.
        noisy: Whether the objective is noisy.
        gradient: Whether its outcomes have derivatives.
        may_search_locally: Whether restarts may build on the best point. If not, the run need
            keep no state for them.
    """
    if isinstance(config, ParetoConfig):
        return Components(
            run=MultiObjectiveRun,
            proposer=FrontSurrogate if surrogate else FrontSampler,
            ranker=NoisyFrontRanker if noisy else FrontRanker,
            member=PLAIN._replace(ranker=_ranker(config, noisy=False)),
        )
    searches_locally = may_search_locally and config.variant.name == "default" and not noisy
    catcma = LocalSearchRun if searches_locally else Run
    components = Components(
        run=catcma,
        proposer=ScoreSurrogate if surrogate else DirectSampler,
        ranker=_ranker(config, noisy),
    )
    if gradient and config.coordinates.real_count:
        return components._replace(run=GradientRun, inner_run=catcma)
    return components


def _ranker(config: Config, noisy: bool) -> type[Ranker]:
    """The last ranker whose condition holds."""
    rankers: list[tuple[type[Ranker], bool]] = [
        (FitnessRanker, True),
        (LagrangianRanker, config.all_constraints > 0),
        (NoisyRanker, noisy),
        (NoisyLagrangianRanker, noisy and config.all_constraints > 0),
    ]
    return next(ranker for ranker, applies in reversed(rankers) if applies)


def with_matching_components(config: Config, may_search_locally: bool | None = None) -> Config:
    """A configuration that has changed, with the components that now suit it."""
    may_search_locally = (
        has_local_search(config) if may_search_locally is None else may_search_locally
    )
    chosen = choose(
        config,
        surrogate=has_surrogate(config),
        noisy=is_noisy(config),
        gradient=uses_gradient(config),
        may_search_locally=may_search_locally,
    )
    return config.replace(components=chosen)


def with_surrogate(config: Config, surrogate: bool) -> Config:
    """The same configuration, with or without a surrogate."""
    proposer = ScoreSurrogate if surrogate else DirectSampler
    changed = config.replace(components=config.components._replace(proposer=proposer))
    return with_matching_components(changed)


def has_surrogate(config: Config) -> bool:
    """Whether it was chosen with `surrogate`."""
    return issubclass(config.components.proposer, Surrogate)


def is_noisy(config: Config) -> bool:
    """Whether it was chosen with `noisy`."""
    return issubclass(config.components.ranker, NoisyRanker | NoisyFrontRanker)


def uses_gradient(config: Config) -> bool:
    """Whether it was chosen with `gradient`, and has reals to differentiate."""
    return issubclass(config.components.run, GradientRun)


def has_local_search(config: Config) -> bool:
    """Whether its restarts are a local search."""
    return issubclass(config.components.inner_run or config.components.run, LocalSearchRun)
