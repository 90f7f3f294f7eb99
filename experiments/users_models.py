"""Models in plain torch, as users write them, each with simulated rows from the global RNG."""

from typing import Any

import torch
from torch import Tensor, nn
from torch import distributions as d
from torch.nn.functional import cross_entropy

import torchsmc
from torchsmc.core.model import Theta

Problem = tuple[torchsmc.Model, Any]


def last_layer(num_rows: int = 100_000, width: int = 64, num_classes: int = 10) -> Problem:
    """A softmax on the features of a frozen network."""
    features = 2 * nn.Linear(100, width).requires_grad_(False)(torch.randn(num_rows, 100)).relu()
    labels = d.Categorical(logits=features @ torch.randn(width, num_classes) / 2).sample()
    model = torchsmc.Model.from_module(
        nn.Linear(width, num_classes),
        lambda logits, y: -cross_entropy(logits, y, reduction="none"),
        d.Normal(0.0, 1.0),
    )
    return model, (features, labels)


class BradleyTerry(torchsmc.Model):
    def log_prob(self, theta: Theta, games: Any) -> Tensor:
        host, guest, host_won = games
        strength = theta["z"] * theta["tau"][:, None]
        edge = theta["home"][:, None] + strength[:, host] - strength[:, guest]
        return d.Bernoulli(logits=edge).log_prob(host_won)


def ratings(num_rows: int = 500_000, num_players: int = 2000) -> Problem:
    """Players whose numbers of games differ a hundredfold."""
    keenness, strength = torch.randn(num_players).exp(), 0.8 * torch.randn(num_players)
    host, guest = keenness.multinomial(2 * num_rows, replacement=True).chunk(2)
    guest = (guest + (host == guest)) % num_players
    host_won = (0.2 + strength[host] - strength[guest]).sigmoid().bernoulli()
    z = d.Normal(torch.zeros(num_players), 1.0)
    model = BradleyTerry({"z": z, "tau": d.HalfNormal(2.0), "home": d.Normal(0.0, 1.0)})
    return model, (host, guest, host_won)


class TwoParameterItems(torchsmc.Model):
    def predict(self, theta: Theta, rows: Any) -> Tensor:
        person, item = rows[:2]
        lead = theta["ability"][:, person] - theta["difficulty"][:, item]
        return lead * theta["slope"][:, item]

    def log_prob(self, theta: Theta, rows: Any) -> Tensor:
        return d.Bernoulli(logits=self.predict(theta, rows)).log_prob(rows[2])


def item_response(
    num_rows: int = 1_000_000, num_people: int = 20_000, num_items: int = 200
) -> Problem:
    model = TwoParameterItems({
        "ability": d.Normal(torch.zeros(num_people), 1.0),
        "difficulty": d.Normal(torch.zeros(num_items), 1.5),
        "slope": d.LogNormal(torch.zeros(num_items), 0.3),
    })  # fmt: skip
    pairs = torch.randint(num_people, (num_rows,)), torch.randint(num_items, (num_rows,))
    logits = model.predict(model.sample_prior(1), pairs)[0].float()
    return model, (*pairs, logits.sigmoid().bernoulli())


class CrossedCounts(torchsmc.Model):
    """Non-centred: each grouping's effects are its `tau` times its own parameter."""

    sizes = (("shop", 30), ("product", 20), ("week", 10))

    def __init__(self) -> None:
        effects = {name: d.Normal(torch.zeros(size), 1.0) for name, size in self.sizes}
        super().__init__({"mu": d.Normal(0.0, 2.0), "tau": d.HalfNormal(torch.ones(3)), **effects})

    def effects(self, theta: Theta) -> Theta:
        pairs = zip(self.sizes, theta["tau"].T, strict=True)
        return {name: tau[:, None] * theta[name] for (name, _), tau in pairs}

    def log_prob(self, theta: Theta, rows: Any) -> Tensor:
        picks = sum(effect[:, rows[name]] for name, effect in self.effects(theta).items())
        rate = (theta["mu"][:, None] + picks + rows["log_hours"]).exp()
        return d.Poisson(rate).log_prob(rows["sold"])


class CentredCounts(CrossedCounts):
    def effects(self, theta: Theta) -> Theta:
        return {name: theta[name] for name, _ in self.sizes}

    def log_prior(self, theta: Theta) -> Tensor:
        total = self.priors["mu"].log_prob(theta["mu"])
        total = total + self.priors["tau"].log_prob(theta["tau"]).sum(1)
        for (name, _), tau in zip(self.sizes, theta["tau"].T, strict=True):
            total = total + d.Normal(0.0, tau[:, None]).log_prob(theta[name]).sum(1)
        return total

    def sample_prior(self, num_particles: int) -> Theta:
        theta = super().sample_prior(num_particles)
        return theta | super().effects(theta)


def sales(num_rows: int = 200_000, kind: type[CrossedCounts] = CrossedCounts) -> Problem:
    rows = {name: torch.randint(size, (num_rows,)) for name, size in kind.sizes}
    log_rate = rows["log_hours"] = 0.3 * torch.randn(num_rows)
    for (name, size), sd in zip(kind.sizes, (0.5, 0.3, 0.1), strict=True):
        log_rate = log_rate + sd * torch.randn(size)[rows[name]]
    return kind(), rows | {"sold": torch.poisson((log_rate + 0.5).exp())}


class ThreeGaussians(torchsmc.Model):
    tile_cost = 6

    def log_prob(self, theta: Theta, points: Tensor) -> Tensor:
        components = d.Normal(theta["mean"][:, :, None], theta["sd"][:, :, None])
        return (theta["weight"][..., None].log() + components.log_prob(points).sum(3)).logsumexp(1)


def mixture(num_rows: int = 1_000_000) -> Problem:
    means = torch.tensor([[-3.0, 0.0], [0.0, 2.0], [3.0, -1.0]])
    sds = torch.tensor([[1.0, 0.7], [0.8, 1.2], [1.0, 1.0]])
    labels = torch.tensor([0.5, 0.3, 0.2]).multinomial(num_rows, replacement=True)
    model = ThreeGaussians({
        "weight": d.Dirichlet(torch.ones(3)),
        "mean": d.Normal(torch.zeros(3, 2), 5.0),
        "sd": d.LogNormal(torch.zeros(3, 2), 1.0),
    })  # fmt: skip
    return model, torch.normal(means[labels], sds[labels])


class NoisyCurve(torchsmc.Model):
    def log_prob(self, theta: Theta, rows: Any) -> Tensor:
        return d.Normal(self.predict(theta, rows[0]), theta["sigma"][:, None]).log_prob(rows[1])


class HillCurve(NoisyCurve):
    def predict(self, theta: Theta, dose: Tensor) -> Tensor:
        base, most, half, hill = (theta[k][:, None] for k in ("base", "most", "half", "hill"))
        return base + most * dose**hill / (dose**hill + half**hill)


def dose_response(num_rows: int = 100_000) -> Problem:
    """One arm has a dose of zero, where autograd's Hessian of a power is NaN."""
    model = HillCurve({
        "base": d.Normal(0.0, 10.0),
        "most": d.Normal(0.0, 10.0),
        "half": d.LogNormal(0.0, 2.0),
        "hill": d.LogNormal(0.0, 0.5),
        "sigma": d.HalfNormal(5.0),
    })  # fmt: skip
    dose = torch.tensor([0.0, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0])[torch.randint(7, (num_rows,))]
    truth = dict(zip(model.priors, torch.tensor([1.0, 4.0, 2.0, 1.3, 1.0])[:, None], strict=True))
    return model, (dose, model.predict(truth, dose)[0] + torch.randn(num_rows))


class Adstock(NoisyCurve):
    tile_cost = 4

    def predict(self, theta: Theta, spend: Tensor) -> Tensor:
        lags = torch.arange(spend.shape[2], device=spend.device)
        stock = torch.einsum("rcl,pcl->prc", spend, theta["decay"][..., None] ** lags)
        saturation = stock / (theta["half"][:, None] + stock)
        return (saturation * theta["gain"][:, None]).sum(2) + theta["base"][:, None]


def marketing_mix(num_rows: int = 20_000) -> Problem:
    """Spending in four channels decays over eight lags, and then saturates."""
    ones = torch.ones(4)
    model = Adstock({
        "base": d.Normal(0.0, 5.0),
        "decay": d.Beta(2 * ones, 2.0),
        "gain": d.LogNormal(ones, 0.5),
        "half": d.LogNormal(ones, 0.5),
        "sigma": d.HalfNormal(2.0),
    })  # fmt: skip
    spend = torch.randn(num_rows, 4, 8).exp() * (torch.rand(num_rows, 4, 8) < 0.3)
    truth = {name: value.float() for name, value in model.sample_prior(1).items()}
    return model, (spend, model.predict(truth, spend)[0] + torch.randn(num_rows) / 2)
