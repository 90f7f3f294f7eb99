import math

import numpy as np
import pytest
from scipy import stats

from tests.support import Z
from torchsmc.kernels.particles import run_filters


def keys(count, seed=0):
    return np.random.default_rng(seed).integers(-(2**31), 2**31, (count, 4), dtype=np.int32)


def drawing(law, num_arguments):
    return lambda inputs, like, draws: [draws[law](0, *inputs[:num_arguments]), like]


STEPS = {
    law: drawing(law, count)
    for law, count in {"normal": 0, "uniform": 0, "poisson": 1, "gamma": 1, "binomial": 2}.items()
}


def drawn(law, arguments, count=50, seed=0):
    filters = np.zeros((count, 2, 1024))
    numbers = np.tile([*arguments, 0.0], (count, 1))
    run_filters(STEPS[law], False, numbers, np.zeros((1, 0)), keys(1, seed), filters)
    return filters[:, 0].ravel()


@pytest.mark.parametrize(
    ("law", "exact"),
    [
        ("normal", stats.norm()),
        ("uniform", stats.uniform()),
        *(("gamma", stats.gamma(shape)) for shape in (0.1, 1, 7.5)),
        *(("poisson", stats.poisson(rate)) for rate in (0.01, 3, 63, 64, 1e9)),
        *(
            ("binomial", stats.binom(*given))
            for given in ((1, 0.5), (10, 0.3), (130, 0.5), (763, 0.95), (10**8, 0.2))
        ),
    ],
)
def test_draws_follow_their_laws(law, exact):
    values = drawn(law, exact.args)
    ranks = exact.cdf(values)
    if law in ("poisson", "binomial"):
        ranks -= np.random.default_rng(0).random(len(values)) * exact.pmf(values)
    assert stats.kstest(ranks, "uniform").pvalue > 1e-5


def test_streams_are_independent_of_each_other():
    """Any tie among lanes or filters would change how the mean of them all varies."""
    means = np.array([drawn("normal", (), 8, seed).mean() for seed in range(2000)])
    assert abs(math.log(means.std() * math.sqrt(8 * 1024))) < Z / math.sqrt(2 * 2000)


@pytest.mark.parametrize(
    ("law", "arguments"),
    [("poisson", (-1,)), ("poisson", (math.nan,)), ("gamma", (0,)), ("binomial", (5, 1.5))],
)
def test_invalid_arguments_give_nan(law, arguments):
    assert np.isnan(drawn(law, arguments, 1)).all()


def test_certain_counts():
    for arguments, count in (((0, 0.3), 0), ((7, 0), 0), ((700, 1), 700)):
        assert (drawn("binomial", arguments, 1) == count).all()


def weigh_by_state(inputs, like, draws):
    return [inputs[0], inputs[0].log()]


def test_resampling_gives_each_particle_its_share_of_copies():
    weights = np.arange(64.0) ** 6
    filters, ancestors = np.empty((2000, 2, 64)), np.empty((2000, 64), np.float32)
    filters[:, 0], filters[:, 1] = weights, -math.log(64)
    nothing = np.zeros((2000, 0)), np.zeros((1, 0))
    increments, _ = run_filters(weigh_by_state, True, *nothing, keys(1), filters, ancestors)
    np.testing.assert_allclose(increments, math.log(weights.mean()), atol=1e-5)
    np.testing.assert_array_equal(filters[:, 0], weights[ancestors.astype(int)])
    np.testing.assert_allclose(filters[:, 1], -math.log(64))
    copies = np.bincount(ancestors.astype(int).ravel(), minlength=64) / 2000
    assert copies[0] == 0
    assert np.abs(copies - weights / weights.mean()).max() < Z * 0.5 / math.sqrt(2000)
