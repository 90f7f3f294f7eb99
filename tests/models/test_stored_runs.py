"""Stored files of each built-in model open, and their runs go on."""

from pathlib import Path

import pytest
import torch

from tests.support import make_filter
from torchsmc import GibbsSampler, models

FIXTURE = Path(__file__).parents[1] / "fixtures" / "models_v1.pt"
FAMILIES_FIXTURE = FIXTURE.with_name("families_v2.pt")
STEPS = torch.arange(48).reshape(16, 3)
CODES, POINTS = STEPS * STEPS % 7 % 2, (STEPS * 37 % 101 - 50) / 32
PAIRS = POINTS[:, :2], CODES[:, 0]
CASES = {
    "logistic": (lambda: models.LogisticRegression(2), PAIRS),
    "probit": (lambda: models.ProbitRegression(2), PAIRS),
    "Poisson": (lambda: models.PoissonRegression(2), PAIRS),
    "linear": (lambda: models.LinearRegression(2), PAIRS),
    "sparse": (lambda: models.SparseLogisticRegression(2, hierarchical=True), PAIRS),
    "lasso": (lambda: models.BayesianLasso(2), PAIRS),
    "Markov": (lambda: models.MarkovMixture(2, 2), CODES),
    "classes": (lambda: models.LatentClassMixture([2] * 3, 2), CODES),
    "Gaussians": (lambda: models.GaussianMixture(2, 2), POINTS[:, :2]),
    "infinite": (lambda: models.LatentClassMixture([2] * 3, max_components=6), CODES),
    "LDA": (lambda: models.LDA(3, 2), CODES + 1),
}
IN_FILTER, IN_CHAINS = list(CASES)[:9], list(CASES)[5:]
POSITIVE, LEVELS = (POINTS[:, :2], POINTS[:, 2].abs() + 1), (POINTS[:, :2], STEPS[:, 0] % 4)
TIMES = POINTS[:, :2], torch.stack([POSITIVE[1], CODES[:, 0]], 1)
# These came with format 2.
FAMILIES = {
    "binomial": (lambda: models.BinomialRegression(2), (POINTS[:, :2], CODES[:, :2])),
    "negative binomial": (lambda: models.NegativeBinomialRegression(2), LEVELS),
    "gamma": (lambda: models.GammaRegression(2), POSITIVE),
    "Student": (lambda: models.StudentRegression(2), POSITIVE),
    "Weibull": (lambda: models.WeibullRegression(2), TIMES),
    "ordinal": (lambda: models.OrdinalRegression(2, 4), LEVELS),
    "multinomial": (lambda: models.MultinomialRegression(2, 4), LEVELS),
}

# The runs are tiny, to keep the file small.
pytestmark = pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")


@pytest.fixture(scope="module")
def stored():
    runs = torch.load(FIXTURE, weights_only=True)
    runs["filter"] |= torch.load(FAMILIES_FIXTURE, weights_only=True)["filter"]
    return runs


def assert_same_means(posterior, means):
    torch.testing.assert_close({name: posterior.mean[name] for name in means}, means)


@pytest.mark.parametrize("name", [*IN_FILTER, *FAMILIES])
def test_filter(name, stored):
    (make, rows), (state, means) = (CASES | FAMILIES)[name], stored["filter"][name]
    pf = make_filter(make())
    pf.load_state_dict(state)
    assert_same_means(pf.verify(rows), means)
    assert pf.update(rows).num_rows == 32


@pytest.mark.parametrize("name", IN_CHAINS)
def test_chains(name, stored):
    (make, rows), (state, means) = CASES[name], stored["chains"][name]
    sampler = GibbsSampler(make(), progress=False)
    sampler.load_state_dict(state)
    assert_same_means(sampler.posterior, means)
    assert len(sampler.fit(rows, 12, 5).log_weights) == 2 * 12
