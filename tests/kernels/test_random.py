from functools import cache

import numba
import numpy as np
import pytest
from scipy import stats

from torchsmc.kernels import random

COUNT = 20_000
FALSE_ALARM = 1e-4


@cache
def in_kernel(function):
    return numba.njit(lambda state, args: function(state, *args))


def draws(function, *args):
    state = random.make_state(0, 0)
    compiled = in_kernel(function)
    return np.array([compiled(state, args) for _ in range(COUNT)])


@pytest.mark.parametrize(
    ("function", "args", "law"),
    [(random.uniform, (), stats.uniform()), (random.normal, (), stats.norm())]
    + [(random.gamma, (a,), stats.gamma(a)) for a in (0.3, 1.0, 1e6)]
    + [(random.log_gamma, (a,), stats.loggamma(a)) for a in (1e-4, 0.1, 0.9, 2.5)]
    + [(random.normal_tail, (a,), stats.truncnorm(a, np.inf, -a)) for a in (0.0, 2.0, 50.0)],
)
def test_draws_follow_their_law(function, args, law):
    assert stats.kstest(draws(function, *args), law.cdf).pvalue > FALSE_ALARM


def test_categorical_draws_follow_their_weights():
    counts = np.bincount(draws(random.categorical, np.array([1.0, 0, 3, 99]), 3))
    assert len(counts) == 3 and counts[1] == 0
    assert stats.binomtest(counts[0], COUNT, 0.25).pvalue > FALSE_ALARM


def test_dirichlet_draws_stay_on_the_open_simplex():
    out = np.full(50, 1e-8)
    random.dirichlet(random.make_state(0, 0), out, out)
    assert out.min() > 0 and out.sum() == pytest.approx(1)


def test_neighbouring_seeds_and_streams_differ():
    firsts = {random.uniform(random.make_state(i // 30, i % 30)) for i in range(900)}
    assert len(firsts) == 900 and stats.kstest(list(firsts), "uniform").pvalue > FALSE_ALARM


@pytest.mark.parametrize("function", [random.uniform, random.normal])
def test_python_draws_what_a_kernel_draws(function):
    state = random.make_state(0, 0)
    assert [function(state) for _ in range(COUNT)] == draws(function).tolist()
