import contextlib
import math
from functools import partial

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from torch.distributions import Gamma

from tests.models.mixtures.partitions import (
    Exact,
    assert_mean,
    categorical_marginal,
    log_prior,
    sample,
)
from tests.support import Z, make_filter, raises
from torchsmc import DataError, GibbsSampler
from torchsmc.core import evaluation
from torchsmc.core.latent import sample_statistics
from torchsmc.core.space import Space
from torchsmc.density.derivatives import likelihood_gradient, value_and_gradient
from torchsmc.density.target import draw_prior
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import GaussianMixture, LatentClassMixture
from torchsmc.models.mixtures import chain, truncation
from torchsmc.models.mixtures.base import _least_pair_loss
from torchsmc.runtime import rng

ROWS = torch.tensor([[0, 1.5, 2], [1, -0.5, -1], [0, math.nan, 0], [1, 3, 1], [-1, 1, 2]]).double()


def mixed_model(limit=3, **options):
    shape = torch.tensor(6.0, device="cpu")
    priors = {"alpha": Gamma(shape, 3.0), "beta": Gamma(shape, 4.0), "mean": 0, "scale": 2}
    return LatentClassMixture([2, None, 3], limit, **{**priors, "kappa": 1, **options})


def test_log_prior_matches_scipy(device):
    model = mixed_model(base=[[1, 3], None, None]).to(device)
    theta = draw_prior(model, 1, rng.make_generator(0, device))
    one = {name: value[0].cpu().numpy() for name, value in theta.items()}
    total = stats.gamma(6, scale=1 / 3).logpdf(one["alpha"])
    total += stats.gamma(6, scale=1 / 4).logpdf(one["beta"]).sum()
    total += stats.dirichlet([one["alpha"] / 3] * 3).logpdf(one["weights"])
    total += (
        stats.dirichlet(one["beta"][0] * np.array([0.25, 0.75]))
        .logpdf(one["profiles_2"][:, 0].T)
        .sum()
    )
    total += stats.dirichlet([one["beta"][1] / 3] * 3).logpdf(one["profiles_3"][:, 0].T).sum()
    total += stats.invgamma(1.5, scale=1).logpdf(one["variances"]).sum()
    total += stats.norm(0, np.sqrt(one["variances"])).logpdf(one["means"]).sum()
    assert model.log_prior(theta).item() == pytest.approx(total)


@pytest.mark.parametrize("is_weighted", [False, True])
@pytest.mark.parametrize("joint", [False, True])
def test_fused_sums_match_log_prob(joint, is_weighted, device):
    model = (GaussianMixture(3, 2, mean=0, scale=1, kappa=1) if joint else mixed_model()).to(device)
    rows = (ROWS.nan_to_num(0.0) if joint else ROWS).to(device)
    space, counts = Space(model), torch.arange(len(rows), device=device).double() % 3
    weights, points = counts if is_weighted else None, space.landmarks(4)

    def plain(positions):
        return evaluation.sum_rows(model.log_prob(space.constrain(positions), rows), weights)

    expected = value_and_gradient(plain, points)
    torch.testing.assert_close(likelihood_gradient(space, points, [rows], [weights]), expected)
    value = evaluation.log_likelihood(model, space.constrain(points), rows, weights)
    torch.testing.assert_close(value, expected[0])


@pytest.mark.parametrize("mode", [contextlib.nullcontext, torch_twins])
def test_kernel_and_twin_draw_the_expected_statistics(mode, device):
    model, rows = mixed_model(alpha=9.0, beta=9.0).to(device), ROWS.repeat(15, 1).to(device)
    generator = rng.make_generator(0, device)
    one = draw_prior(model, 1, generator)
    theta = {name: value.expand(2000, *value.shape[1:]) for name, value in one.items()}
    with mode():
        sums = sample_statistics(model, theta, rows, generator)["sums"]
    shares, features = model.predict(one, rows)[0], model._features(rows)
    variances = (shares * (1 - shares)).T @ features.square()
    assert ((sums.mean(0) - shares.T @ features).abs() <= Z * (variances / 2000).sqrt()).all()
    assert ((sums.var(0) / variances)[:, 0] - 1).abs().max() < Z * math.sqrt(3 / 2000)


@pytest.mark.parametrize("limit", [3, None])
def test_split_merge_moves_match_enumeration(limit):
    rows = np.array([[0, 0], [0, 0], [1, 1], [1, 0], [1, 1], [0, -1]])
    answer = Exact(rows, partial(categorical_marginal, pseudo_counts=[[0.3] * 2] * 2), 2.0, limit)
    model = LatentClassMixture([2, 2], limit, 2.0, 0.6, max_components=8)
    sampler = model.compile_chain([torch.from_numpy(rows)], 0, True)
    sampler.advance(1, 6)
    # Each draw comes after 30 proposals, which would forget what the single labels did.
    record = sampler._run(4000, 6, 6, 1, 30, True)
    assert_mean(torch.from_numpy(record.sizes[:, 0]), answer.largest_size(), 1)
    assert_mean(torch.from_numpy(record.num_occupied == 2), answer.num_components()[2], 1)


def test_the_staged_start_finds_the_classes_of_sorted_rows(monkeypatch):
    monkeypatch.setattr(chain, "_STAGE_ROWS", 2**12)
    random = np.random.default_rng(0)
    classes = np.repeat([0, 1, 2], [10_000, 6000, 4000])
    ones = np.where(random.random((3, 20)) < 0.5, 0.1, 0.9)
    rows = torch.from_numpy(random.random((20_000, 20)) < ones[classes])
    draws = LatentClassMixture([2] * 20, 3).compile_chain([rows], 0, True).advance(1, 20_000)
    np.testing.assert_allclose(draws["sizes"][0], [10_000, 6000, 4000], rtol=0.01)


@pytest.mark.filterwarnings("ignore:the truncation binds")
def test_the_chain_makes_room_for_many_components():
    """With nothing observed the posterior is the prior, whose mean number is Σ α / (α + i)."""
    model = LatentClassMixture([2], alpha=40.0, max_components=2)
    posterior = sample(model, np.full((80, 1), -1), 300)
    assert_mean(posterior.draws["num_occupied"], sum(40 / (40 + i) for i in range(80)))


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
@pytest.mark.parametrize("options", [{}, {"batch_size": 2}])
def test_a_saved_sampler_goes_on_alike(options, device, tmp_path):
    def build():
        model = mixed_model(None, missing="impute", mean=None, scale=None, max_components=6)
        return GibbsSampler(model.to(device), 2, seed=0, progress=False, **options)

    first = build()
    first.fit(ROWS, 10, 2)
    first.save(tmp_path / "chains.pt")
    second = build().load(tmp_path / "chains.pt")
    ends = [sampler.fit(ROWS, 20, 2).draws for sampler in (first, second)]
    torch.testing.assert_close(*ends, rtol=0, atol=0)


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")
def test_every_tensor_is_made_on_the_models_device(device):
    complete = ROWS.nan_to_num(0.0)
    with torch.device("meta"):
        for model, rows in (
            (mixed_model(None, scale=None, max_components=4), ROWS),
            (GaussianMixture(3, max_components=4), complete),
        ):
            chains = sample(model.to(device), rows, 8, 2)
            with torch_twins():
                cloud = make_filter(model, 50).fit(rows[:3])
            for posterior in (chains, cloud):
                assert posterior.log_predictive(rows).isfinite().all()
                assert model.cluster(posterior, rows).device.type == device.type
                assert model.count_components(posterior, rows[:3]).sum().item() == pytest.approx(1)
                if rows is ROWS:
                    assert model.impute(posterior, rows).isfinite().all()
            assert math.isfinite(model.untruncated_log_evidence(cloud, rows[:3]))
    with raises(TypeError, "needs-rows", "data"):
        model.count_components(cloud)
    with raises(DataError, "other-rows", saying="pass the 3 fitted rows"):
        model.count_components(cloud, rows)


@given(st.lists(st.integers(0, 6), min_size=2, max_size=5).filter(any), st.floats(0.1, 10))
def test_prior_ratio_of_the_truncation(sizes, alpha):
    parts = [range(size) for size in sizes if size]
    expected = log_prior(parts, alpha, None) - log_prior(parts, alpha, len(sizes))
    found = truncation.log_prior_ratio(torch.tensor([sizes]), torch.tensor([alpha], dtype=float))
    assert found.item() == pytest.approx(expected, abs=1e-9)


@given(st.lists(st.integers(0, 3), min_size=1, max_size=12))
def test_point_clustering_recovers_blocks(labels):
    same = np.equal.outer(labels, labels)
    found = _least_pair_loss(np.where(same, 0.6, 0.4))
    assert (np.equal.outer(found, found) == same).all()
    assert (np.diff(np.bincount(found)) <= 0).all()
