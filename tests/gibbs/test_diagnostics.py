import warnings

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from torchsmc.results import diagnostics

with warnings.catch_warnings(action="ignore"):
    import arviz


def autoregression(rho, shape, seed=0):
    return lfilter([1], [1, -rho], np.random.default_rng(seed).normal(size=shape), axis=1)


@given(
    rho=st.sampled_from([-0.7, 0.0, 0.6, 0.99]),
    chains=st.integers(2, 4),
    count=st.sampled_from([5, 8, 11, 200, 301]),
    shape=st.sampled_from(
        [lambda x: x, np.exp, np.round, lambda x: x + np.arange(len(x))[:, None]]
    ),
    seed=st.integers(0, 100),
)
def test_diagnostics_agree_with_arviz(rho, chains, count, shape, seed):
    draws = shape(autoregression(rho, (chains, count), seed))
    assert float(diagnostics.r_hat(torch.tensor(draws))) == pytest.approx(arviz.rhat(draws))
    ess = chains * (count - count % 2) / diagnostics.autocorrelation_time(torch.tensor(draws))
    assert float(ess) == pytest.approx(arviz.ess(draws, method="mean"))


def test_entries_are_independent_of_tiles_and_of_scale():
    draws = torch.tensor(autoregression(0.5, (2, 3000, 5, 6)))
    for function in (diagnostics.r_hat, diagnostics.autocorrelation_time):
        assert function(draws)[4, 5] == pytest.approx(float(function(draws[..., 4, 5] * 1e-200)))


def test_constants_pass_but_chains_stuck_apart_do_not():
    moving, constant = torch.tensor(autoregression(0, (3, 200))), torch.full((3, 200), 0.1)
    assert diagnostics.autocorrelation_time(constant).isnan()
    assert diagnostics.find_problems({"moving": moving, "constant": constant}) == []
    stuck = constant + torch.arange(3.0)[:, None]
    (problem,) = diagnostics.find_problems({"moving": moving, "stuck": stuck})
    assert (problem.kind, problem.parameter) == ("chains-disagree", "stuck")


def test_chains_that_agree_on_few_draws_are_doubted():
    half = torch.tensor(autoregression(0, (1, 5)))
    assert diagnostics.find_problems({"x": half.repeat(1, 2)})[0].kind == "few-effective-draws"
