"""Models of a module's parameters."""

import pytest
import torch
from torch import nn
from torch.distributions import Categorical, MultivariateNormal, Normal
from torch.utils.data import DataLoader, TensorDataset

from tests.support import KnownNoise, assert_matches, make_filter, raises
from torchsmc import CheckpointError, DataError, Model, Posterior
from torchsmc.core import evaluation
from torchsmc.core.space import Space

UNIT = Normal(0.0, 1.0)


def seeded(make):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        return make()


def network():
    between = nn.BatchNorm1d(3), nn.Tanh(), nn.Dropout()
    return seeded(lambda: nn.Sequential(nn.Linear(2, 3), *between, nn.Linear(3, 1)))


def gaussian(output, y):
    return Normal(output[:, 0], 0.5).log_prob(y)


X, NOISE = seeded(lambda: (torch.randn(3000, 2), torch.randn(3000)))
Y = X[:, 0].tanh() + 0.5 * NOISE


def test_a_last_layer_on_a_frozen_network_matches_the_closed_form(device, tmp_path):
    net = network().to(device)
    before = {name: value.clone() for name, value in net.state_dict().items()}
    model = Model.from_module(net, gaussian, Normal(0.0, 3.0), parameters="4")
    posterior = make_filter(model).fit(DataLoader(TensorDataset(X, Y), 64, shuffle=True))
    assert net.training and all(torch.equal(v, before[k]) for k, v in net.state_dict().items())

    features = nn.functional.pad(net.eval()[:4](X.to(device)), (0, 1), value=1.0).detach().cpu()
    answer = KnownNoise(4, 3.0, 0.5).answer(features.numpy(), Y.numpy())
    assert_matches(posterior, answer)
    predicted = posterior.predict(X[:50].double().numpy())[:, 0].cpu()
    assert torch.allclose(predicted, features[:50].double() @ torch.tensor(answer.mean), atol=0.02)

    posterior.save(tmp_path / "head.pt")
    same = Model.from_module(net, gaussian, {"4": Normal(0.0, 3.0)})
    assert Posterior.load(tmp_path / "head.pt", same).num_rows == 3000
    net[0].bias.data += 1
    with raises(CheckpointError, "other-model"):
        Posterior.load(
            tmp_path / "head.pt", Model.from_module(net, gaussian, {"4": Normal(0.0, 3.0)})
        )


class Last(nn.Module):
    def __init__(self):
        super().__init__()
        self.cell = nn.LSTM(1, 2, batch_first=True)

    def forward(self, x):
        return self.cell(x[..., None])[0][:, -1]


def tied():
    first, second = nn.Linear(2, 2), nn.Linear(2, 2)
    second.weight = first.weight
    return nn.Sequential(first, nn.Tanh(), second)


MODULES = {
    "hidden layers": lambda: nn.Sequential(nn.Linear(2, 3), nn.LayerNorm(3), nn.Linear(3, 2)),
    "convolution": lambda: nn.Sequential(nn.Unflatten(1, (1, 2)), nn.Conv1d(1, 2, 2), nn.Flatten()),
    "tied weights": tied,
    "recurrent": Last,
    "two inputs": lambda: nn.Bilinear(2, 2, 2),
}


@pytest.mark.filterwarnings("ignore:There is a performance drop")
@pytest.mark.parametrize("name", MODULES)
def test_each_particle_gives_what_the_module_would(name):
    module, labels = seeded(MODULES[name]), torch.arange(5) % 2
    inputs = (X[:5],) * (1 + (name == "two inputs"))
    model = Model.from_module(module, lambda out, y: Categorical(logits=out).log_prob(y), UNIT)
    space = Space(model)
    theta = space.constrain(space.landmarks(3))
    found = evaluation.checked_log_prob(model, theta, (*inputs, labels))
    for particle in range(3):
        for key, parameter in module.named_parameters():
            parameter.data.copy_(theta[key][particle])
        expected = -nn.functional.cross_entropy(module(*inputs), labels, reduction="none")
        torch.testing.assert_close(found[particle], expected)


def test_the_longest_name_decides_a_prior():
    rows = MultivariateNormal(torch.zeros(2), torch.eye(2))
    model = Model.from_module(network(), gaussian, {"0.weight": rows, "0": UNIT, "4.bias": UNIT})
    assert list(model.priors) == ["0.weight", "0.bias", "4.bias"]
    assert isinstance(model.priors["0.weight"], MultivariateNormal)


def test_slips_are_named():
    with raises(ValueError, "unknown-parameter", saying="no parameter 'head'"):
        Model.from_module(network(), gaussian, UNIT, parameters=["head"])
    with raises(ValueError, "wrong-shape", saying=r"'0.weight' has shape \[5\], not \[3, 2\]"):
        Model.from_module(network(), gaussian, Normal(torch.zeros(5), 1.0))
    model = Model.from_module(network(), lambda out, y: Normal(out, 1.0).log_prob(y), {"4": UNIT})
    with raises(ValueError, "wrong-shape", "log_prob"):
        make_filter(model).fit((X, Y))
    with raises(DataError, "batch-form"):
        make_filter(model).fit(X)


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_linear_layer_takes_sparse_rows():
    model = Model.from_module(nn.Linear(2, 1), gaussian, UNIT)
    theta = Space(model).constrain(Space(model).landmarks(2))
    sparse, dense = (
        evaluation.checked_log_prob(model, theta, (x, Y[:5]))
        for x in (X[:5].to_sparse_csr(), X[:5])
    )
    torch.testing.assert_close(sparse, dense)
