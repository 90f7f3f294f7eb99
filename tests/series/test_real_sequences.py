"""Public series, against figures that were published or computed without this library."""

import math

import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import (
    ExpTransform,
    Gamma,
    HalfNormal,
    LogNormal,
    Normal,
    TransformedDistribution,
    Uniform,
)

import torchsmc
from tests.series.exact import at, tensor
from tests.support import flat, make_filter
from torchsmc.models import Garch, HiddenMarkov, LinearGaussian


@pytest.fixture
def table(data_dir):
    return lambda name: pd.read_csv(data_dir / "series" / f"{name}.csv")


def log_likelihood(model, rows, **theta):
    return float(model.log_prob(at(model, **theta).draws, rows).sum())


def assert_close(posterior, evidence, means, sds):
    """At least 4.5 standard errors, for a cloud that is worth 900 draws."""
    assert np.abs((flat(posterior.mean) - means) / sds).max() < 0.15
    assert np.abs(flat(posterior.stddev) / sds - 1).max() < 0.12
    assert posterior.log_evidence == pytest.approx(evidence, abs=0.1)


def structural(blocks, observation, variances, noise, first_sd, **rest):
    identity = torch.eye(len(observation))
    return {
        "transition": torch.block_diag(*map(tensor, blocks)),
        "transition_covariance": torch.stack(torch.broadcast_tensors(*variances), -1).diag_embed(),
        "observation": observation,
        "observation_covariance": noise**2,
        "initial_covariance": first_sd**2 * identity,
        **rest,
    }


def test_nile(table):
    def matrices(theta):
        return structural([1], [1], [theta["step"] ** 2], theta["noise"], 500, initial_mean=1000)

    model = LinearGaussian({"noise": HalfNormal(200.0), "step": HalfNormal(100.0)}, matrices)
    y = table("nile").iloc[:, -1]
    known = log_likelihood(model, tensor(y), noise=15099**0.5, step=1469.1**0.5)
    assert known == pytest.approx(-639.711715, abs=1e-6)
    posterior = make_filter(model).fit(y)
    assert_close(posterior, -643.4262, [122.11, 43.83], [12.65, 15.94])
    flow = posterior.forecast(1, 20_000, seed=0)
    assert (flow.mean(), flow.std()) == pytest.approx((793.26, 149.26), abs=7)


def test_airline(table):
    def matrices(theta):
        ma, sma, sigma = theta["ma"], theta["sma"], theta["sigma"]
        loads = torch.stack([1 + 0 * ma, ma, *[0 * ma] * 10, sma, ma * sma], 1) * sigma[:, None]
        return {
            "transition": torch.ones(13).diag(1),
            "transition_covariance": loads[:, :, None] * loads[:, None],
            "observation": torch.eye(14)[0],
            "observation_covariance": 0,
        }

    priors = {"ma": Uniform(-1.0, 1.0), "sma": Uniform(-1.0, 1.0), "sigma": HalfNormal(0.1)}
    model, y = LinearGaussian(priors, matrices), tensor(table("airline").passengers).log().diff()
    y = y[12:] - y[:-12]
    known = log_likelihood(model, y, ma=-0.40183, sma=-0.55693, sigma=0.036717)
    assert known == pytest.approx(244.6965, abs=1e-4)
    posterior = make_filter(model).fit(y)
    assert_close(posterior, 236.965, [-0.3923, -0.5482, 0.03734], [0.0884, 0.0751, 0.00236])


def test_ozone_with_gaps_and_covariates(table):
    def matrices(theta):
        noise, *steps = theta["sds"].T
        variances = [step**2 for step in steps]
        return structural([[[1, 1], [0, 1]]], [1, 0], variances, noise, 10, beta=theta["beta"])

    priors = {"beta": Normal(torch.zeros(2), 1.0), "sds": Gamma(torch.full([3], 2.0), 0.01)}
    days = table("ozone")
    posterior = make_filter(LinearGaussian(priors, matrices)).fit(
        (days[["wind", "temp"]], days.ozone)
    )
    means, sds = [-2.550, 1.027, 20.93, 6.22, 0.332], [0.562, 0.198, 1.91, 2.81, 0.272]
    assert_close(posterior, -564.584, means, sds)


def test_seatbelts_with_coefficients_as_states(table):
    def matrices(theta):
        variances = [theta["level"], *[0 * theta["level"]] * 14]
        own = structural([np.eye(15)], np.eye(15)[0], variances, theta["noise"].sqrt(), 300)
        return own | {"loading": np.eye(15)[1:], "reported": np.eye(15)[1:3]}

    months = table("seatbelts")
    x = np.c_[np.log(months.PetrolPrice), months.law, np.tile(np.eye(12), (16, 1))]
    model = LinearGaussian({"level": LogNormal(0.0, 9.0), "noise": LogNormal(0.0, 9.0)}, matrices)
    states = at(model, level=0.000268, noise=0.004034).smoothed((x, np.log(months.drivers)))
    for row in (0, 100, -1):
        found = np.array(states)[:, row]
        np.testing.assert_allclose(found, [[-0.2767, -0.2376], [0.0984, 0.0464]], atol=2e-4)


def test_bikes_with_two_seasons(table):
    angles = [
        math.tau * k / period for period, most in ((24, 4), (168, 2)) for k in range(1, most + 1)
    ]
    blocks = [1, *([[math.cos(a), math.sin(a)], [-math.sin(a), math.cos(a)]] for a in angles)]
    variances = tensor([0.1, *[0.03] * 8, *[0.01] * 4]) ** 2

    def matrices(theta):
        observation, first = [1, *[1, 0] * 6], [4, *[0] * 12]
        return structural(blocks, observation, variances, theta["noise"], 2, initial_mean=first)

    model, y = LinearGaussian({"noise": HalfNormal(1.0)}, matrices), table("bike_hourly")["count"]
    assert log_likelihood(model, tensor(y).log(), noise=0.3) == pytest.approx(
        -14043.567411, abs=1e-5
    )


class Hamilton(torchsmc.SequenceModel):
    """The state is the joint chance of the last five regimes, the latest first."""

    def start(self, theta, row):
        leaving = theta["leaving"]
        chances = leaving.flip(1) / leaving.sum(1, keepdim=True)
        for _ in range(3):
            chances = self.advanced(theta, chances)
        return chances

    def advanced(self, theta, chances):
        low, high = theta["leaving"].T
        moves = torch.stack([1 - low, high, low, 1 - high], 1).view(-1, 2, 2, 1)
        return (moves * chances.view(len(chances), 1, 2, -1)).flatten(1)

    def step(self, theta, chances, row):
        regimes = torch.cartesian_prod(*[torch.arange(2)] * 5)
        gaps = row[:, None] - theta["mu"][:, regimes]
        errors = gaps[..., 0] - (gaps[..., 1:] * theta["ar"][:, None]).sum(2)
        joint = (
            self.advanced(theta, chances)
            * Normal(0, theta["sigma"][:, None]).log_prob(errors).exp()
        )
        total = joint.sum(1)
        return joint.view(-1, 16, 2).sum(2) / total[:, None], total.log()


def test_hamiltons_switching_autoregression(table):
    quarters, priors = table("hamilton_gnp"), {"sigma": HalfNormal(1.0)}
    priors |= {"mu": Normal(torch.zeros(2), 1.0), "ar": Normal(torch.zeros(4), 1.0)}
    model = Hamilton(priors | {"leaving": Uniform(torch.zeros(2), 1.0)})
    theta = {"mu": [-0.358811, 1.163516], "ar": [0.013486, -0.057521, -0.246983, -0.212923]}
    theta |= {"leaving": [1 - 0.754673, 0.095915], "sigma": math.exp(-0.262658)}
    rows = tensor(quarters.growth).unfold(0, 5, 1).flip(1)
    assert log_likelihood(model, rows, **theta) == pytest.approx(-181.26339, abs=1e-5)
    chances = at(model, **theta).filtered(rows).mean[:, 8:].sum(1)
    np.testing.assert_allclose(chances, quarters.p_high_filtered[4:], atol=1e-5)


@pytest.mark.parametrize(
    ("evidence", "means", "sds"),
    [
        (-351.736, [15.15, 25.70], [0.88, 1.50]),
        (-347.245, [13.11, 19.70, 29.66], [0.87, 1.07, 1.93]),
    ],
)
def test_earthquakes(table, evidence, means, sds):
    log_rate = TransformedDistribution(Gamma(2.0, 0.1), ExpTransform().inv)
    model = HiddenMarkov(len(means), "poisson", priors={"intercept": log_rate})
    posterior = make_filter(model).fit(table("earthquakes")["count"])
    assert_close(
        posterior.map(lambda theta: {"rates": theta["intercept"].exp()}), evidence, means, sds
    )


def test_garch_of_the_mark_against_the_pound(table):
    y = tensor(table("demgbp").return_pct)
    best = {"mu": -0.006190, "omega": 0.010761, "alpha": 0.153134, "beta": 0.805974}
    model = Garch(first_variance=float((y - best["mu"]).square().mean()))
    assert log_likelihood(model, y, **best) == pytest.approx(-1106.608, abs=1e-3)
    posterior = make_filter(model).fit(y)
    assert np.abs((flat(posterior.mean) - [*best.values()]) / flat(posterior.stddev)).max() < 0.6
