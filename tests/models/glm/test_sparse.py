import math

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.special import log_expit

from tests.support import Z, assert_matches, logistic_rows, make_filter, quadrature, raises
from torchsmc.density.target import draw_prior
from torchsmc.models import SparseLogisticRegression
from torchsmc.rejuvenators import MetropolisHastings
from torchsmc.runtime import rng

GAMMA = 5.0


def exact_answer(x, y, hierarchical):
    """By quadrature under the Laplace marginal. Given beta, 1 / tau is inverse Gaussian."""
    signed, rate = (2 * y.numpy() - 1)[:, None] * np.c_[x.numpy(), np.ones(len(x))], GAMMA**0.5

    def log_joint(beta, intercept):
        prior = stats.laplace.logpdf(beta, scale=1 / rate) + stats.norm.logpdf(intercept, scale=2.5)
        return prior + log_expit(signed @ [beta, intercept]).sum(0)

    axes = np.linspace(-4, 4, 401), np.linspace(-4, 4, 81)
    answer = quadrature(log_joint, *axes)
    if not hierarchical:
        return answer
    beta, intercept = (grid.ravel() for grid in np.meshgrid(*axes))
    weights = np.exp(log_joint(beta, intercept))
    given = np.abs(beta) / rate + 1 / GAMMA
    mean = np.average(given, weights=weights)
    variance = np.average((given + 1 / GAMMA) / GAMMA + (given - mean) ** 2, weights=weights)
    return answer._replace(
        mean=np.append(answer.mean, mean), sd=np.append(answer.sd, variance**0.5), kurtosis=12
    )


@pytest.mark.parametrize(
    ("hierarchical", "move"),
    [
        (False, None),
        (True, None),
        (True, MetropolisHastings("within_gibbs")),
        (True, MetropolisHastings("within_gibbs", widths={"beta": 1.5, "tau": 1.0})),
    ],
)
def test_both_forms_match_quadrature(hierarchical, move, device):
    x, y = logistic_rows(30, 2)
    model = SparseLogisticRegression(1, GAMMA, hierarchical=hierarchical).to(device)
    with torch.device("meta"):
        posterior = make_filter(model, 4000, rejuvenator=move).fit((x[:, 1:], y))
    assert_matches(posterior, exact_answer(x[:, 1:], y, hierarchical), draws=1600)


def test_the_hierarchy_draws_laplace_coefficients():
    model = SparseLogisticRegression(1, GAMMA, hierarchical=True)
    beta = draw_prior(model, 20_000, rng.make_generator(0, "cpu"))["beta"][:, 0]
    assert stats.kstest(beta, stats.laplace(scale=GAMMA**-0.5).cdf).pvalue > 1e-5


def test_the_hierarchy_agrees_with_its_marginal_once_rows_are_folded(device):
    x, y = logistic_rows(20_000, 4)
    marginal, hierarchy = (
        make_filter(SparseLogisticRegression(3, hierarchical=h).to(device)).fit((x[:, 1:], y))
        for h in (False, True)
    )
    errors = (marginal.mean["beta"] - hierarchy.mean["beta"]) / marginal.stddev["beta"]
    assert errors.abs().max() < Z * math.sqrt(2 / 400)
    assert hierarchy.exact and hierarchy.accesses < 15 * len(x)


@pytest.mark.parametrize("gamma", [0, -1, math.inf, math.nan])
def test_a_bad_gamma_is_refused(gamma):
    with raises(ValueError, "argument", saying="gamma"):
        SparseLogisticRegression(2, gamma)
