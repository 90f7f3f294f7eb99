"""Default fits against published draws."""

import json

import numpy as np
import pytest
import torch
from torch.distributions import Beta, HalfCauchy, HalfNormal, Normal

import torchsmc
from tests.support import Line, flat, make_filter
from torchsmc.models import LogisticRegression, ProbitRegression


def assert_near(mean, sd, path, sd_tolerance=0.12):
    reference = json.loads(path.read_text()).values()
    true_mean, true_sd = (np.array([entry[key] for entry in reference]) for key in ("mean", "sd"))
    assert np.abs((mean - true_mean) / true_sd).max() < 0.15
    assert np.abs(sd / true_sd - 1).max() < sd_tolerance


def posteriordb(data_dir, name):
    (path,) = data_dir.glob(f"posteriordb/{name}-*.data.json")
    columns = {k: torch.tensor(v).float() for k, v in json.loads(path.read_text()).items()}
    return columns, path.with_name(path.name.replace(".data.", ".reference."))


@pytest.mark.parametrize(
    ("family", "name"), [(LogisticRegression, "logit"), (ProbitRegression, "probit")]
)
def test_german_credit(family, name, data_dir, device):
    table = np.loadtxt(data_dir / "german.data-numeric")
    x = (table[:, :24] - table[:, :24].mean(0)) / table[:, :24].std(0)
    posterior = make_filter(family(24, prior=Normal(0, 1)).to(device)).fit((x, table[:, 24] == 2))
    reference = data_dir / f"german_{name}.reference.json"
    assert_near(flat(posterior.mean), flat(posterior.stddev), reference)


def test_kidiq(data_dir, device):
    columns, reference = posteriordb(data_dir, "kidiq")
    x = torch.stack([torch.ones(434), columns["mom_iq"]], 1)
    posterior = make_filter(Line(scale=1e4).to(device)).fit((x, columns["kid_score"]))
    assert_near(flat(posterior.mean), flat(posterior.stddev), reference)


def test_narrow_correlated_regression(data_dir, device):
    class Narrow(torchsmc.Model):
        def __init__(self):
            super().__init__({"beta": Normal(torch.zeros(5), 10.0), "sigma": HalfNormal(10.0)})

        log_prob = Line.log_prob

    columns, reference = posteriordb(data_dir, "sblrc")
    posterior = make_filter(Narrow().to(device)).fit((columns["X"], columns["y"]))
    assert_near(flat(posterior.mean), flat(posterior.stddev), reference)


class OrderedMixture(torchsmc.Model):
    def __init__(self):
        two = torch.ones(2)
        super().__init__({"mu": Normal(0 * two, 2), "sigma": HalfNormal(2 * two), "p": Beta(5, 5)})

    def log_prior(self, theta):
        ordered = theta["mu"][:, 0] < theta["mu"][:, 1]
        return super().log_prior(theta) + (2.0 * ordered).log()

    def log_prob(self, theta, y):
        weights = torch.stack([theta["p"], 1 - theta["p"]], 1)
        parts = Normal(theta["mu"][..., None], theta["sigma"][..., None]).log_prob(y)
        return (weights.log()[..., None] + parts).logsumexp(1)


def test_ordered_gaussian_mixture(data_dir, device):
    columns, reference = posteriordb(data_dir, "low_dim_gauss_mix")
    posterior = make_filter(OrderedMixture().to(device)).fit(columns["y"])
    assert_near(flat(posterior.mean), flat(posterior.stddev), reference)


class EightSchools(torchsmc.Model):
    def __init__(self):
        super().__init__({"z": Normal(torch.zeros(8), 1), "mu": Normal(0, 5), "tau": HalfCauchy(5)})

    def effects(self, theta):
        return theta["mu"][:, None] + theta["tau"][:, None] * theta["z"]

    def log_prob(self, theta, batch):
        return Normal(self.effects(theta)[:, batch["school"]], batch["sigma"]).log_prob(batch["y"])


def test_eight_schools(data_dir, device):
    columns, reference = posteriordb(data_dir, "eight_schools")
    model = EightSchools().to(device)
    rows = {"school": torch.arange(8), "y": columns["y"], "sigma": columns["sigma"]}
    posterior = make_filter(model).fit(rows)
    theta, weights = posterior.draws, posterior.log_weights.exp()
    values = torch.column_stack([model.effects(theta), theta["mu"], theta["tau"]])
    mean = weights @ values
    sd = (weights @ (values - mean).square()).sqrt()
    assert_near(mean.cpu().numpy(), sd.cpu().numpy(), reference, sd_tolerance=0.2)
