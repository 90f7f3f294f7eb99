"""What a prediction is asked about: loaders, and inputs that need a gradient."""

import pytest
import torch
from torch import nn
from torch.distributions import Normal
from torch.utils.data import DataLoader, SubsetRandomSampler, TensorDataset

from tests.support import KnownNoise, line_rows, raises
from torchsmc import DataError, Model, Posterior, models
from torchsmc.data import sources

X, Y = (part.double() for part in line_rows(20))
PAIRS = TensorDataset(X, Y)


class Line(KnownNoise):
    def predict(self, theta, x):
        return (theta["beta"] @ x.T).tanh()

    def simulate(self, theta, x):
        return Normal(self.predict(theta, x), 1.0).sample()


def of_module(module):
    def log_prob(output, y):
        return Normal(output[:, 0], 1.0).log_prob(y)

    return Model.from_module(module.double(), log_prob, Normal(0.0, 1.0))


def prior(model):
    return Posterior.from_prior(model, 20, seed=0)


@pytest.mark.parametrize("model", [Line(), models.LinearRegression(2), of_module(nn.Linear(2, 1))])
def test_loaders_give_what_their_tensors_do(model, monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_BYTES", 100)
    posterior = prior(model)
    for data in (
        DataLoader(X, 3),
        DataLoader(TensorDataset(X), 3),
        DataLoader(PAIRS, 3, drop_last=True),
        DataLoader(PAIRS, 3, shuffle=True),
        DataLoader(PAIRS, 3, sampler=SubsetRandomSampler(range(20))),
        DataLoader([(x, y, "id") for x, y in PAIRS], 3),
        PAIRS,
        iter(X.split(3)),
    ):
        assert torch.allclose(posterior.predict(data), posterior.predict(X))


@pytest.mark.parametrize(
    "options", [{"sampler": [5, 2, 9, 0], "batch_size": 3}, {"batch_sampler": [[5, 2, 9], [0]]}]
)
@pytest.mark.parametrize("dataset", [PAIRS, list(PAIRS)])
def test_a_loaders_own_order_is_kept(dataset, options):
    posterior, loader, rows = prior(Line()), DataLoader(dataset, **options), [5, 2, 9, 0]
    assert torch.equal(posterior.predict(loader), posterior.predict(X[rows]))
    expected = posterior.log_predictive((X[rows], Y[rows]))
    assert torch.equal(posterior.log_predictive(loader), expected)
    assert posterior.simulate(loader, 7, seed=0).shape == (7, 4)
    bounds = (posterior.predict_interval(x, of="mean")[0] for x in (loader, X[rows]))
    assert torch.equal(*bounds)


def test_a_bad_row_is_named_by_its_place_in_the_loader(monkeypatch):
    monkeypatch.setattr(sources, "_BLOCK_BYTES", 100)
    x = X.clone()
    x[17, 1] = torch.nan
    for ask in (prior(Line()).predict, prior(Line()).predict_interval):
        with pytest.raises(DataError) as caught:
            ask(DataLoader(TensorDataset(x, Y), 3))
        assert caught.value.row == 17


def test_an_outcome_never_passes_for_an_optional_input():
    class Scaled(nn.Linear):
        def forward(self, x, scale=None):
            return super().forward(x) * (1 if scale is None else scale[:, None])

    with raises(DataError, "batch-form"):
        prior(of_module(Scaled(2, 1))).predict(DataLoader(PAIRS, 3))


@pytest.mark.parametrize(
    "model",
    [
        Line(),
        of_module(nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1))),
        models.LinearRegression(2),
        models.LogisticRegression(2),
        models.ProbitRegression(2),
        models.PoissonRegression(2),
        models.BinomialRegression(2),
        models.NegativeBinomialRegression(2),
        models.GammaRegression(2),
        models.StudentRegression(2),
        models.OrdinalRegression(2, 3),
        models.MultinomialRegression(2, 3),
        models.BayesianLasso(2),
        models.GaussianMixture(2, 2, mean=0.0, scale=1.0),
    ],
    ids=lambda model: type(model).__name__,
)
def test_predictions_have_the_gradient_of_finite_differences(model):
    posterior, x = prior(model.double()), (X[:2] / 10).requires_grad_()
    assert torch.autograd.gradcheck(posterior.predict, x, atol=1e-4)
    assert not posterior.predict(x.detach()).requires_grad
    with torch.no_grad():
        assert not posterior.predict(x).requires_grad


def test_gradients_reach_the_parts_of_a_dict_and_suit_torch_func():
    groups = {"shop": models.GroupEffects(3)}
    posterior = prior(models.MultilevelRegression(models.LogisticRegression(2), groups).double())

    def predict(x):
        return posterior.predict({"x": x, "groups": torch.tensor([1, -1])})

    x = (X[:2] / 10).requires_grad_()
    assert torch.autograd.gradcheck(predict, x, atol=1e-4)
    expected = torch.autograd.functional.jacobian(predict, x)
    assert torch.allclose(torch.func.jacrev(predict)(x.detach()), expected)
