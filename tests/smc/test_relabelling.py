"""Relabellings in users' models, against sums over all the ways to label the rows."""

import itertools
import math

import numpy as np
import pytest
import torch
from scipy.special import betaln, gammaln, logsumexp
from torch.distributions import Beta, Dirichlet, LogNormal, Normal

import torchsmc
from tests.support import Z, assert_identical, batches, make_filter, quadrature, raises
from torchsmc import InferenceError
from torchsmc.core import labels

SCALE = 3.0


class Means(torchsmc.Model):
    """Unit normals with equal weights. A row is y, and its component or -1."""

    def __init__(self, count=2, centres=0.0, tilt=0.0):
        super().__init__({"mean": Normal(torch.zeros(count) + torch.tensor(centres), SCALE)})
        self.count, self.tilt = count, tilt

    def log_prob(self, theta, batch):
        y, label = batch
        index = torch.arange(self.count, device=y.device)[:, None]
        each = Normal(theta["mean"][..., None], 1 + self.tilt * index).log_prob(y)
        allowed = (label < 0) | (label == index)
        return each.where(allowed, -1e4).logsumexp(1) - math.log(self.count)


def two_groups(num_rows, gap):
    """Rounded, so that a grid needs only the distinct values."""
    y = np.random.default_rng(0).normal(np.resize([-gap / 2, gap / 2], num_rows)).round(1)
    return y.astype("f4"), np.full(num_rows, -1)


def on_grid(model, rows, ordered):
    """The two means as they are, or else the lower and the higher."""
    values, counts = np.unique(np.column_stack(rows), axis=0, return_counts=True)
    centres, axis = model.priors["mean"].loc.cpu().numpy(), np.linspace(-3.5, 3.5, 351)

    def log_joint(*means):
        total = -sum((m - c) ** 2 for m, c in zip(means, centres, strict=True)) / 2 / SCALE**2
        for (y, label), count in zip(values, counts, strict=True):
            sds = [1 + model.tilt * k for k in range(2)]
            each = [np.exp(-(((y - m) / s) ** 2) / 2) / s for m, s in zip(means, sds, strict=True)]
            density = sum(each) if label < 0 else each[int(label)]
            total = total + count * np.log(density / 2 / math.sqrt(math.tau))
        with np.errstate(divide="ignore"):
            folded = np.log(1 + np.sign(means[1] - means[0])) if ordered else 0
        return total + folded - math.log(math.tau * SCALE**2)

    return quadrature(log_joint, axis, axis)


def found_axes(pf):
    return labels.found_axes(pf._run.state.reference)


def assert_close(posterior, values, answer, draws=300):
    weights, values = posterior.log_weights.exp().cpu().numpy(), values.cpu().numpy()
    mean = weights @ values
    sd = np.sqrt(weights @ (values - mean) ** 2)
    assert np.abs((mean - answer.mean) / answer.sd).max() < Z / math.sqrt(draws)
    sd_error = math.sqrt(max(np.max(answer.kurtosis) - 1, 2) / (4 * draws))
    assert np.abs(np.log(sd / answer.sd)).max() < Z * sd_error
    assert abs(posterior.log_evidence - answer.log_evidence) < Z * 0.05


@pytest.mark.parametrize(("num_rows", "gap"), [(40, 4.0), (30, 1.8), (5000, 3.0)])
def test_one_labelling_is_reported_and_both_are_counted(num_rows, gap, device):
    rows, pf = two_groups(num_rows, gap), make_filter(Means().to(device))
    posterior, answer = pf.fit(rows), on_grid(pf.model, rows, ordered=True)
    assert found_axes(pf) == {"mean": [1]} and "2! labellings" in posterior.info["method"]
    means = posterior.draws["mean"]
    assert_close(posterior, means.sort(1).values, answer)
    assert abs((means[:, 0] < means[:, 1]).double().mean() - 0.5) > 0.45


@pytest.mark.parametrize("options", [{"centres": (0.0, 0.01)}, {"tilt": 0.002}])
def test_slight_asymmetry_leaves_both_modes(options):
    rows, pf = two_groups(40, 4.0), make_filter(Means(**options))
    posterior = pf.fit(rows)
    assert found_axes(pf) is None
    assert_close(posterior, posterior.draws["mean"], on_grid(pf.model, rows, ordered=False))


def test_one_symmetric_mode_keeps_its_marginals():
    class Sum(Means):
        def log_prob(self, theta, y):
            return Normal(theta["mean"].sum(1, keepdim=True), 1.0).log_prob(y)

    pf = make_filter(Sum(), 300)
    means = pf.fit(np.ones(20, "f4")).draws["mean"]
    assert found_axes(pf) is None
    assert abs((means[:, 0] < means[:, 1]).double().mean() - 0.5) < Z * 0.5 / 150**0.5


@pytest.mark.parametrize("place", [0, 1500, 4500])
def test_one_labelled_row_tells_the_components_apart(place):
    rows, pf = two_groups(5000, 3.0), make_filter(Means(), shuffle=False)
    rows[0][place], rows[1][place] = 0.4, 0
    posterior = pf.fit(rows)
    assert found_axes(pf) is None
    assert_close(posterior, posterior.draws["mean"], on_grid(pf.model, rows, ordered=False))


def test_labelled_row_in_a_small_update():
    rows, pf = two_groups(201, 3.0), make_filter(Means())
    rows[0][-1], rows[1][-1] = 0.2, 0
    pf.fit(tuple(column[:-1] for column in rows))
    posterior = pf.update(tuple(column[-1:] for column in rows))
    assert_close(posterior, posterior.draws["mean"], on_grid(pf.model, rows, ordered=False))


def test_labelled_row_after_folded_rows_that_are_gone():
    rows, pf = two_groups(5000, 3.0), make_filter(Means(), 200)
    pf.fit(batches(tuple(map(torch.as_tensor, rows)), 1000))
    with raises(InferenceError, "labels-told-apart"):
        pf.update((np.float32([1.0]), np.array([0])))


class Weighted(torchsmc.Model):
    def __init__(self, count, as_chance=False):
        weights = Beta(2.0, 2.0) if as_chance else Dirichlet(torch.full((count,), 2.0))
        unused = LogNormal(torch.zeros(count), 1.0)
        super().__init__({"w": weights, "mean": Normal(torch.zeros(1, count), SCALE), "u": unused})

    def log_prob(self, theta, y):
        w = theta["w"] if theta["w"].ndim == 2 else torch.stack([theta["w"], 1 - theta["w"]], 1)
        each = Normal(theta["mean"][:, 0, :, None], 1.0).log_prob(y)
        return (each + w.log()[..., None]).logsumexp(1)


@pytest.mark.parametrize(("count", "as_chance"), [(3, False), (2, True)])
def test_evidence_and_predictions_by_enumeration(count, as_chance):
    def log_evidence(y):
        ways = np.array(list(itertools.product(range(count), repeat=len(y))))
        chosen = ways[:, None] == np.arange(count)[:, None]
        sizes, sums = chosen.sum(2), chosen @ y
        terms = gammaln(sizes + 2) - np.log1p(sizes * SCALE**2) / 2
        terms += sums**2 / (sizes + SCALE**-2) / 2
        constant = (
            betaln(2 * count, len(y)) - gammaln(len(y)) - (y @ y + len(y) * np.log(math.tau)) / 2
        )
        return logsumexp(terms.sum(1)) + constant

    y, pf = np.array([-4.5, -4, -5, 0.3, -0.2, 4, 5, 4.4]), make_filter(Weighted(count, as_chance))
    posterior = pf.fit(y)
    assert found_axes(pf) == {"w": [] if as_chance else [1], "mean": [2]}
    assert abs(posterior.log_evidence - log_evidence(y)) < Z * 0.07
    expected = log_evidence(np.append(y, 4.0)) - log_evidence(y)
    assert abs(float(posterior.log_predictive(np.array([4.0]))) - expected) < Z * 0.04


def test_both_axes_of_a_transition_matrix():
    class Pairs(torchsmc.Model):
        """Two steps of a hidden Markov chain."""

        def log_prob(self, theta, y):
            first, second = (Normal(theta["mean"][..., None], 1.0).log_prob(each) for each in y.T)
            ways = first[:, :, None] + theta["moves"].log()[..., None] + second[:, None]
            return ways.logsumexp((1, 2))

    random = np.random.default_rng(0)
    states = np.repeat([[0, 0], [0, 1], [1, 0], [1, 1]], [27, 3, 12, 18], 0)
    priors = {"moves": Dirichlet(torch.ones(2, 2)), "mean": Normal(torch.zeros(2), 10.0)}
    pf = make_filter(Pairs(priors))
    posterior = pf.fit(random.normal(16 * states - 8))
    assert found_axes(pf) == {"moves": [1, 2], "mean": [1]}
    # States so far apart are as good as seen, which leaves beta posteriors.
    order = posterior.mean["mean"].argsort()
    stays, errors = (each["moves"].diagonal()[order] for each in (posterior.mean, posterior.mcse))
    assert ((stays - torch.tensor([28 / 32, 19 / 32])).abs() < Z * errors).all()


def test_checkpoint_carries_the_labelling(tmp_path):
    rows, path = two_groups(6000, 3.0), tmp_path / "run.pt"

    def save_once(posterior):
        if posterior.num_rows == 4096:
            pf.save(path)

    pf = make_filter(Means(), 200, callbacks=[save_once])
    whole = pf.fit(rows)
    resumed = make_filter(Means(), 200).load(path)
    assert found_axes(resumed) == {"mean": [1]}
    assert_identical(resumed.fit(rows), whole)
