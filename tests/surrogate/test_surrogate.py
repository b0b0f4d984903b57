import jax
import jax.numpy as jnp
import numpy as np
import pytest

import catcma_jax as cc
from catcma_jax._kernels.rows import rows_at
from catcma_jax._surrogate import gaussian_process as process
from tests.helpers import mixed_loss, mixed_space, run

pytestmark = pytest.mark.gpu


def test_the_process_is_the_textbook_posterior(x64):
    rng = np.random.default_rng(0)
    inputs = process.Inputs(
        jnp.asarray(rng.normal(size=(30, 2))), jnp.asarray(rng.integers(3, size=(30, 1)))
    )
    values = inputs.coordinates[:, 0] ** 2 + inputs.categories[:, 0]
    data = process.Data.of(inputs, values, jnp.arange(30) < 20)
    fitted = process.fit(jnp.asarray(process.prior(3)[0]), data, np.int32(30))
    assert fitted[-2] < fitted[-3] - 1  # the second number is irrelevant

    gp = process.GaussianProcess.of(fitted, data)
    full = np.asarray(gp.kernel.covariance(inputs, inputs))
    gram = full + np.diag(gp.kernel.noise_at(inputs))

    def solved(count):
        return np.linalg.solve(gram[:count, :count], full[:count, 22:]).T

    mean = solved(20) @ gp.warped(values[:20])
    for count in (20, 21, 22):  # a point that is expected changes the variances alone
        posterior = gp.posterior(jax.tree.map(lambda x: x[22:], inputs))
        variance = np.diag(full[22:, 22:] - solved(count) @ full[:count, 22:])
        np.testing.assert_allclose(posterior.mean, mean, atol=1e-6)
        np.testing.assert_allclose(posterior.variance, variance, rtol=1e-3, atol=1e-9)
        gp = gp.expecting(count, rows_at(inputs, slice(count, count + 1)))


@pytest.mark.slow
def test_it_saves_evaluations_in_float32_under_vmap_whatever_the_scale():
    def best(surrogate):
        opt = cc.CatCMA(mixed_space(), surrogate=surrogate, population_size=6)

        def one(key, scale):
            def fn(p):
                return jnp.where(p["x"][0] < -2, jnp.nan, scale * mixed_loss(p))

            return run(opt, fn, opt.init(key), 16).best_fitness / scale

        return jax.jit(jax.vmap(one))(jnp.arange(8), jnp.array([1e-20, 1e20] * 4))

    assert np.median(best(True)) < 0.1 * np.median(best(False))


def test_it_repeats_no_point_and_survives_an_exhausted_space():
    opt = cc.CatCMA((cc.Int(0, 4, shape=2), cc.Categorical(8)), surrogate=True)
    state, seen = opt.init(0), []
    for step in range(45):
        population = opt.ask(state)
        numbers, category = jax.device_get(population.params)
        seen += zip(*numbers.T.tolist(), category.tolist(), strict=True)
        fitness = abs(numbers - 3).sum(1) + (category != 5) if step else np.full(6, np.nan)
        state = opt.tell(state, population, fitness)
    assert len(set(seen[:90])) == 90
    assert state.best_fitness == 0
    assert np.isfinite(state.mean).all()


@pytest.mark.optimised
@pytest.mark.slow
def test_an_optimum_behind_a_region_that_fails():
    def fn(x):
        """A ring of failures surrounds the optimum, and the search begins outside it."""
        distance = np.hypot(*(x - 0.3))
        return np.nan if 0.12 < distance < 0.3 else distance

    space = cc.Float(0, 1, shape=2, init=[0.8, 0.3], sigma=0.15)
    results = [cc.minimize(fn, space, key=s, max_evaluations=250, jit=False) for s in range(10)]
    assert sum(result.fitness < 0.01 for result in results) >= 8
