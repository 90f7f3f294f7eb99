"""What people write is traced, and gives the values and gradients of the plain `log_prob`."""

import pytest
import torch
import torch.distributions as D
import torch.nn.functional as F
from torch import nn

import torchsmc
from tests.tracing.cases import Written, assert_traced, opened, rows
from torchsmc import models
from torchsmc.core import evaluation
from torchsmc.core.abilities import running
from torchsmc.core.space import Space
from torchsmc.forms.form import Pick, Product, Shared


def eta(t, r):
    return t.a + t.b @ r.x.T


def classes(t, r):
    return r.x @ t.w.mT


def filled_in(t, r):
    out = torch.zeros(len(t.a), len(r.y), 3)
    for k in (1, 2):
        out[:, :, k] = t.w[:, k] @ r.x.T
    first = out[..., 0]
    out += t.p[:, None]
    out[..., 0].mul_(r.y)
    return out.log_softmax(-1)[..., 0] + first


def ordinal(t, r):
    below = (t.b[:, :2].exp().cumsum(1)[:, None] - (t.a * r.y)[..., None]).sigmoid()
    chances = F.pad(F.pad(below, (1, 0)), (0, 1), value=1.0).diff()
    return D.Categorical(chances).log_prob(r.k)


def by_cutpoints(t, r):
    cuts = F.pad(t.b[:, :3].exp().cumsum(1), (1, 0), value=-30.0)
    return ((cuts[:, r.k + 1] - t.a * r.y).sigmoid() - (cuts[:, r.k] - t.a * r.y).sigmoid()).log()


def censored(t, r):
    mean, seen = eta(t, r), r.flag > 0
    out = torch.empty_like(mean)
    out[:, ~seen] = torch.special.log_ndtr((mean[:, ~seen] - r.y[~seen]) / t.s)
    out[:, seen] = D.LogNormal(mean[:, seen], t.s).log_prob(r.y[seen])
    out[mean > 1] -= mean[mean > 1] - 1
    return out


def covariance(t):
    return t.w[:, None] @ t.w[:, None].mT + torch.eye(3)


PREDICTORS = {
    "transposed": lambda t, r: (r.x @ t.b.T).T,
    "linear": lambda t, r: F.linear(r.x, t.b, t.a[:, 0]).T,
    "einsum": lambda t, r: torch.einsum("pkd,nd->pnk", t.w, r.x).tanh().sum(-1),
    "three factors": lambda t, r: torch.einsum("pk,pkd,nd->pn", t.p, t.w, r.x),
    "bmm": lambda t, r: torch.bmm(r.x.expand(len(t.b), -1, -1), t.b[..., None]).squeeze(-1),
    "sum of products": lambda t, r: (t.b[:, None] * r.x / 2).mean(-1),
    "ones joined": lambda t, r: t.z[:, :6] @ torch.cat([torch.ones(len(r.x), 1), r.x], 1).T,
    "hidden layer": lambda t, r: (classes(t, r).relu() @ t.p[..., None])[..., 0],
    "negative index": lambda t, r: t.z[:, r.g - 7] + t.b[:, -r.k],
    "two indices": lambda t, r: t.u[:, r.g, r.h] + t.u[:, r.h, 2] + t.u[:, 1][:, r.k],
    "index_select": lambda t, r: t.z.index_select(1, r.g.int()),
    "gather": lambda t, r: t.z.gather(1, r.g.expand(len(t.z), -1)),
    "slopes by group": lambda t, r: (t.u[:, r.g] * r.x).sum(-1),
    "two embeddings": lambda t, r: (t.u[:, r.g] * t.w[:, r.k]).sum(-1),
    "several levels": lambda t, r: t.z[:, torch.stack([r.g, r.h], 1)].sum(-1),
    "levels of levels": lambda t, r: t.p[:, torch.tensor([0, 1, 2, 2, 1, 0, 0])[r.g]],
    "reference level": lambda t, r: torch.cat([torch.zeros_like(t.a), t.b], 1)[:, r.h],
    "one_hot": lambda t, r: t.z @ F.one_hot(r.g, 7).float().T,
    "by arange": lambda t, r: classes(t, r)[:, torch.arange(len(r.k)), r.k],
    "stacked": lambda t, r: torch.stack([eta(t, r), t.a * r.y], -1).softmax(-1)[..., 0],
    "joined": lambda t, r: F.pad(classes(t, r), (1, 0)).logsumexp(-1),
    "unbound": lambda t, r: torch.addcmul(*classes(t, r).unbind(-1)),
    "where": lambda t, r: torch.where(r.y > t.a, eta(t, r), t.s * r.y).clamp(
        -1, t.s.new_ones(1)[0]
    ),
    "zero to a power": lambda t, r: r.n**t.s + (r.n * t.s) ** 2,
    "negative to a power": lambda t, r: t.a**r.n + 2 ** eta(t, r) + (t.s + r.n) ** -1.5,
    "activations": lambda t, r: sum(
        f(eta(t, r))
        for f in (F.softplus, F.gelu, F.silu, F.elu, F.leaky_relu, F.mish, torch.erfc, torch.asinh)
    ),
    "extremes": lambda t, r: classes(t, r).max(-1).values + torch.min(t.a, r.y),
    "norm": lambda t, r: (t.b[:, None] - r.x).norm(dim=-1),
    "cumulative": lambda t, r: classes(t, r).sigmoid().cumprod(-1).cumsum(-1).prod(-1),
    "waves": lambda t, r: t.s * torch.sin(t.a + r.y) + torch.atan(t.a) * torch.atan(r.y),
    "particle by particle": lambda t, r: torch.stack(
        [r.x @ b + (s * z)[r.g] for b, s, z in zip(t.b, t.s, t.z, strict=True)]
    ),
    "adstock": lambda t, r: (
        F.conv1d(r.x[:, None], t.b[:, None, :3], t.a[:, 0], stride=2, padding=2, dilation=2)
        .tanh()
        .sum(-1)
        .T
    ),
    "normalised": lambda t, r: F.layer_norm(classes(t, r), [3])[..., 0] + classes(t, r).std(-1),
    "distances": lambda t, r: torch.cdist(t.b, r.x, compute_mode="donot_use_mm_for_euclid_dist"),
    "triangle": lambda t, r: (classes(t, r).diag_embed() + t.a[..., None, None]).tril().sum((2, 3)),
    "filled in": filled_in,
}
DENSITIES = {
    "logits": lambda t, r: D.Bernoulli(logits=eta(t, r)).log_prob(r.flag),
    "probs": lambda t, r: D.Bernoulli(eta(t, r).sigmoid()).log_prob(r.flag),
    "probit": lambda t, r: D.Bernoulli(D.Normal(0, 3).cdf(eta(t, r))).log_prob(r.flag),
    "binomial": lambda t, r: D.Binomial(r.n + r.h, logits=eta(t, r)).log_prob(r.n),
    "poisson": lambda t, r: D.Poisson(r.positive * eta(t, r).exp()).log_prob(r.n),
    "negative binomial": lambda t, r: D.NegativeBinomial(t.s, logits=eta(t, r)).log_prob(r.n),
    "geometric": lambda t, r: D.Geometric(logits=eta(t, r)).log_prob(r.n),
    "gamma": lambda t, r: D.Gamma(t.s, t.s / eta(t, r).exp()).log_prob(r.positive),
    "beta": lambda t, r: D.Beta(t.s * eta(t, r).sigmoid(), t.s).log_prob(r.share),
    "student": lambda t, r: D.StudentT(t.s + 2, eta(t, r), t.s).log_prob(r.y),
    "lognormal": lambda t, r: D.LogNormal(eta(t, r), t.s).log_prob(r.positive),
    "laplace": lambda t, r: D.Laplace(eta(t, r), t.s).log_prob(r.y),
    "cauchy": lambda t, r: D.Cauchy(eta(t, r), t.s).log_prob(r.y),
    "exponential": lambda t, r: D.Exponential(eta(t, r).exp()).log_prob(r.positive),
    "weibull": lambda t, r: D.Weibull(eta(t, r).exp(), t.s).log_prob(r.positive),
    "von mises": lambda t, r: D.VonMises(eta(t, r), t.s).log_prob(r.y),
    "categorical": lambda t, r: D.Categorical(logits=classes(t, r)).log_prob(r.k),
    "shares": lambda t, r: D.Categorical(t.p[:, None]).log_prob(r.k),
    "multinomial": lambda t, r: D.Multinomial(logits=t.b[:, None] * r.x).log_prob(r.x.gt(0) * 1.0),
    "independent": lambda t, r: D.Independent(D.Normal(t.b[:, None], 2.0), 1).log_prob(r.x),
    "mixture": lambda t, r: D.MixtureSameFamily(
        D.Categorical(t.p[:, None]), D.Normal(classes(t, r), t.s[..., None])
    ).log_prob(r.y),
    "multivariate": lambda t, r: D.MultivariateNormal(classes(t, r), covariance(t)).log_prob(
        r.x[:, :3]
    ),
    "multivariate mixture": lambda t, r: D.MixtureSameFamily(
        D.Categorical(t.p[:, None]),
        D.MultivariateNormal(
            t.w[:, None, :, :3], covariance(t)[:, None] * t.p[:, None, :, None, None]
        ),
    ).log_prob(r.x[:, :3]),
    "zero-inflated": lambda t, r: torch.logaddexp(
        F.logsigmoid(t.a) + (r.n == 0).float().log(),
        F.logsigmoid(-t.a) + D.Poisson(eta(t, r).exp()).log_prob(r.n),
    ),
    "cross_entropy": lambda t, r: (
        -F.cross_entropy(
            classes(t, r).mT,
            r.k.expand(len(t.a), -1),
            torch.tensor([1.0, 2, 3]),
            ignore_index=1,
            reduction="none",
        )
    ),
    "flat cross_entropy": lambda t, r: (
        -F.cross_entropy(classes(t, r).flatten(0, 1), r.k.repeat(len(t.a)), reduction="none").view(
            len(t.a), -1
        )
    ),
    "losses": lambda t, r: (
        -sum(
            loss(eta(t, r).sigmoid(), r.share.expand(len(t.a), -1), reduction="none")
            for loss in (
                F.mse_loss,
                F.l1_loss,
                F.huber_loss,
                F.smooth_l1_loss,
                F.binary_cross_entropy,
            )
        )
    ),
    "gaussian_nll_loss": lambda t, r: (
        -F.gaussian_nll_loss(eta(t, r), r.y, eta(t, r).exp() + 0.1, reduction="none")
    ),
    "cancelling": lambda t, r: D.Bernoulli((1 + (eta(t, r) / 3).tanh()) / 2).log_prob(r.flag),
    "ordinal": ordinal,
    "cutpoints": by_cutpoints,
    "censored": censored,
}


@pytest.mark.parametrize("name", PREDICTORS)
def test_a_predictor_is_traced(name):
    model = Written(lambda t, r: -(PREDICTORS[name](t, r) - r.y).square())
    assert_traced(model, rows(), rows(13, seed=1))


@pytest.mark.parametrize("name", DENSITIES)
def test_a_density_is_traced(name):
    assert_traced(Written(DENSITIES[name]), rows(), rows(13, seed=1))


class Recommender(nn.Module):
    def __init__(self):
        super().__init__()
        self.users, self.items = nn.Embedding(7, 2), nn.Embedding(5, 2)
        self.bias, self.out = nn.Parameter(torch.zeros(5)), nn.Linear(4, 1)

    def forward(self, user, item):
        pair = self.users(user), self.items(item)
        return (pair[0] * pair[1]).sum(1) + self.bias[item] + self.out(torch.cat(pair, 1)).squeeze()


class Recurrent(nn.Module):
    def __init__(self):
        super().__init__()
        self.memory, self.out = nn.LSTM(1, 4, batch_first=True), nn.Linear(4, 2)

    def forward(self, x):
        return self.out(self.memory(x[..., None])[0][:, -1])


def frozen_network():
    layers = nn.Linear(5, 300), nn.BatchNorm1d(300), nn.ReLU(True), nn.Dropout(), nn.Linear(300, 3)
    return nn.Sequential(*layers)


MODULES = {
    "last layer": (
        frozen_network,
        lambda out, y: -F.cross_entropy(out, y, reduction="none", label_smoothing=0.1),
        "x k",
        "4",
    ),
    "embeddings": (
        Recommender,
        lambda out, y: -F.binary_cross_entropy_with_logits(out, y, reduction="none"),
        "g h flag",
        None,
    ),
    "small network": (
        lambda: nn.Sequential(nn.Linear(5, 3), nn.ReLU(True), nn.Linear(3, 2)),
        lambda out, y: -F.mse_loss(out[:, 0], y, reduction="none") / out[:, 1].exp() - out[:, 1],
        "x y",
        None,
    ),
    "recurrent": (
        Recurrent,
        lambda out, y: -F.gaussian_nll_loss(out[:, 0], y, out[:, 1].exp(), reduction="none"),
        "x y",
        "out",
    ),
    "scaled": (
        lambda: nn.Linear(5, 2),
        lambda out, y: D.Gamma(out[:, 0].exp(), out[:, 1] + 4).log_prob(y),
        "x positive",
        None,
    ),
}


@pytest.mark.parametrize("name", MODULES)
def test_a_module_is_traced(name):
    make, log_prob, parts, chosen = MODULES[name]
    with torch.random.fork_rng():
        torch.manual_seed(0)
        model = torchsmc.Model.from_module(make(), log_prob, D.Normal(0.0, 1.0), parameters=chosen)
    data, others = (tuple(map(r.get, parts.split())) for r in (rows(), rows(13, seed=1)))
    assert_traced(model, data, others)


def test_the_factorials_of_large_counts_keep_their_digits():
    def log_prob(t, r):
        ways = (r.n + r.m + 1).lgamma() - (r.n + 1).lgamma() - (r.m + 1).lgamma()
        return ways + r.n * F.logsigmoid(t.a) + r.m * F.logsigmoid(-t.a)

    model, data = Written(log_prob), {"n": rows()["n"] + 1e6, "m": rows()["h"] + 1e6}
    with running(model):
        theta = Space(model).constrain(Space(model).landmarks(2) / 1000)
        exact = model.log_prob(theta, {name: part.double() for name, part in data.items()})
        assert opened(model, data).form
        assert (evaluation.log_likelihood(model, theta, data) - exact.sum(1)).abs().max() < 1e-3


class Robust(models.LinearRegression):
    def log_prob(self, theta, batch):
        return super().log_prob(theta, batch).clamp_min(-4)


@pytest.mark.parametrize(
    "make, parts",
    [
        (lambda: Robust(5), lambda r: (r["x"], r["y"])),
        (lambda: models.GaussianMixture(2, 3), lambda r: r["x"][:, :2]),
        (lambda: models.LatentClassMixture([3, 5], 2), lambda r: torch.stack([r["k"], r["h"]], 1)),
    ],
)
def test_a_built_in_model_without_a_fast_path_is_traced(make, parts, monkeypatch):
    monkeypatch.setattr("torchsmc.core.traced._MANY_ROWS", 60)
    assert_traced(make(), parts(rows()), parts(rows(13, seed=1)))


@pytest.mark.filterwarnings("ignore:Sparse CSR")
@pytest.mark.parametrize("product", [lambda b, x: b @ x.T, lambda b, x: torch.sparse.mm(x, b.T).T])
def test_sparse_rows_stay_sparse(product):
    model = Written(lambda t, r: D.Normal(product(t.b, r.x), t.s).log_prob(r.y))
    data, others = (r | {"x": r["x"].relu().to_sparse_csr()} for r in (rows(), rows(13, seed=1)))
    assert assert_traced(model, data, others).columns(others).matrices[0].is_sparse_csr


@pytest.mark.filterwarnings("ignore:Sparse CSR")
def test_a_layer_on_sparse_rows_is_traced():
    model = torchsmc.Model.from_module(
        nn.Linear(5, 3),
        lambda out, y: -F.cross_entropy(out, y, reduction="none"),
        D.Normal(0.0, 1.0),
    )
    data, others = ((r["x"].relu().to_sparse_csr(), r["k"]) for r in (rows(), rows(13, seed=1)))
    assert assert_traced(model, data, others).columns(others).matrices[0].is_sparse_csr


@pytest.mark.parametrize(
    "predictor, expected",
    [
        (lambda t, r: t.s * t.z[:, r.g], [Pick(0, 7, 0)]),
        (lambda t, r: t.s * (t.z[:, r.g] - t.z[:, r.h]), [Pick(0, 7, 0), Pick(0, 7, 1)]),
        (lambda t, r: t.z[:, r.g] * r.y * t.u[:, r.g, 0], [Pick(0, 7, 0)]),
        (lambda t, r: (t.b @ r.x.T) / t.s, [Product(0, 5, 0)]),
        (lambda t, r: (t.b[:, None] * r.x * t.s[..., None]).sum(-1), [Product(0, 5, 0)]),
        (lambda t, r: sum(t.b[:, j, None] * r.x[:, j] for j in range(5)), [Product(0, 5, 0)]),
        (lambda t, r: t.s.expand(-1, len(r.y)).log() * r.y, [Shared(0)]),
        (lambda t, r: (t.u[:, r.g] * r.x).sum(-1), [Pick(k, 7, 0, 5) for k in range(5)]),
    ],
)
def test_what_is_linear_takes_few_predictors(predictor, expected):
    form = assert_traced(Written(lambda t, r: -predictor(t, r).square()), rows(), rows(13, seed=1))
    assert sorted(form.predictors) == expected


@pytest.mark.parametrize("name", ["logits", "binomial", "gamma", "weibull", "exponential"])
def test_a_guard_that_cannot_fire_is_left_out(name):
    form = assert_traced(Written(DENSITIES[name]), rows(), rows(13, seed=1))
    assert all(step.number != -1e30 for step in form.formula.steps)
