from functools import partial

import numpy as np
import pytest

from experiments import five_clusters, latent_classes, neal, neal_baselines
from experiments.benchmarks import latent_class
from tests.models.mixtures.partitions import Exact, categorical_marginal, sample
from torchsmc.models import LatentClassMixture


def run(experiment, flags, folder, figure):
    experiment.main([*flags.split(), "--out", str(folder)])
    assert (folder / figure).stat().st_size and list(folder.rglob("events.out.tfevents.*"))
    return (folder / "table.md").read_text(encoding="utf-8")


def test_neal(tmp_path, device, monkeypatch):
    monkeypatch.setattr(neal, "_SETS", {"S1": 6, "L1": 14})
    monkeypatch.setattr(neal, "_METHODS", (("Bayes", None), ("MAP", 4)))
    table = run(neal, f"--size 2 --alphas 2 --betas 1 --device {device}", tmp_path, "sweeps.png")
    assert "| Bayes, M = ∞ | 2 | 1 |" in table


def test_the_best_possible_scores_are_the_papers():
    error, bits = neal.score(neal.TRUTH)
    assert (round(error, 1), round(bits, 2)) == (18.6, 7.67)


def test_the_exact_solution_matches_enumeration():
    rows, test = neal.ITEMS[[3, 70, 71, 300, 500]], neal.ITEMS[[70, 401]]
    answer = Exact(rows, partial(categorical_marginal, pseudo_counts=[[0.4] * 2] * 9), 2.0, 4)
    found = neal_baselines.exact_predictive(rows, test, 4, 2.0, 0.8)
    np.testing.assert_allclose(found, list(map(answer.predictive, test)))


@pytest.mark.parametrize(("name", "classes"), latent_classes.PUBLISHED)
def test_em_reaches_the_published_likelihoods(name, classes, data_dir):
    rows = latent_classes.load(data_dir, name)
    fit = neal_baselines.fit_by_em(rows, rows.max() + 1, classes, iterations=200)
    published = latent_classes.PUBLISHED[name, classes]
    assert fit.log_prob(rows).sum() == pytest.approx(published, abs=0.006)


def test_class_shares_cover_the_published_ones(data_dir, device):
    model = LatentClassMixture([2] * 7, 3).to(device)
    posterior = sample(model, latent_classes.load(data_dir, "carcinoma"))
    low, high = posterior.quantile([0.25, 0.75])["weights"][:, posterior.mean["weights"].argsort()]
    assert all(
        a < share < b for a, share, b in zip(low, (0.1817, 0.3736, 0.4447), high, strict=True)
    )


def test_latent_classes(tmp_path, device):
    random = np.random.default_rng(0)
    for name, columns in (("house-votes-84", 3), ("carcinoma", 2), ("election", 12)):
        cells = random.choice(["n", "y"], (9, columns))
        np.savetxt(tmp_path / f"{name}.csv", cells, "%s", ",")
    flags = f"--size 10 --folds 2 --data {tmp_path} --device {device}"
    assert "| election | 3 | -16714.66 |" in run(latent_classes, flags, tmp_path, "profiles.png")


def test_five_clusters(tmp_path, device):
    flags = f"--size 80 --repeats 1 --sweeps 20 --device {device}"
    assert "| adaptive |" in run(five_clusters, flags, tmp_path, "five_clusters.png")


def test_matched_error_and_purity():
    centres = np.array([[0.0, 0], [1, 0], [5, 0]])
    means = np.array([[5.0, 0], [0.2, 0], [-1, 0]])
    assert five_clusters.matched_error(means, centres) == pytest.approx((1 + 0.64) / 3)
    assert five_clusters.purity(np.array([0, 0, 0, 7, 7]), np.array([1, 1, 2, 2, 2])) == 0.8


def test_benchmark(tmp_path):
    latent_class.main(["--size", "160", "--without-peer", "--out", str(tmp_path)])
    assert "| 160 |" in (tmp_path / "latent_class_growth.md").read_text(encoding="utf-8")
