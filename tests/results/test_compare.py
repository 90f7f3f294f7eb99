"""Rankings and stacking weights, and what may be compared."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch

import torchsmc
from tests.results.test_loo import arviz, arviz_loo, gaussian, line, near_a_point, posterior_of
from tests.support import KnownNoise, raises, warns
from torchsmc import DataError, models
from torchsmc.results.loo.stacking import stacking_weights

X, Y = line(120, 3)
COUNTS = (torch.arange(120) % 3).double()
FLAGS = (Y > 0).double()


def scored(model, y, x=X[:, :1], **others):
    return near_a_point(model, 1e-3, len(y)).loo({"x": x, "y": y, **others})


def test_equals_arviz():
    ours, theirs = {}, {}
    for name, columns in {"a": [0], "ab": [0, 1], "ac\x1b": [0, 2], "bc": [1, 2]}.items():
        rows = X[:, columns], Y
        posterior = posterior_of(KnownNoise(len(columns), noise=1.5), gaussian(*rows)[0], 120)
        ours[name], theirs[name] = posterior.loo(rows), arviz_loo(posterior, rows)
    ranking, expected = torchsmc.compare(ours), arviz.compare(theirs)
    assert list(ranking) == list(expected.index)
    for name, row in expected.iterrows():
        own = ranking[name]
        assert own["rank"] == row["rank"] + 1
        assert (-own["elpd_diff"], own["se_diff"]) == pytest.approx((row["elpd_diff"], row["dse"]))
        assert own["weight"] == pytest.approx(row["weight"], abs=2e-3)  # SciPy stops sooner
    assert sum(0.05 < own["weight"] < 0.95 for own in ranking.values()) > 1
    assert "'ac\\x1b'" in str(ranking) and len(str(ranking).splitlines()) == 5


@pytest.mark.parametrize("seed", range(30))
def test_no_model_could_add_to_the_stack(seed):
    """The conditions of an optimum, for near and far models, copies, weights and dropped rows."""
    rng = np.random.default_rng(seed)
    scores = rng.normal(size=(rng.integers(1, 9), 200)) * 10.0 ** rng.integers(-4, 4)
    scores += rng.normal(size=(len(scores), 1)) * scores.std() / 5 - 1000
    scores, counts = np.vstack([scores, scores[:1]]), rng.integers(4, size=200).astype(float)
    scores[:, :3], counts[:3] = np.nan, 0
    weights = stacking_weights(list(torch.from_numpy(scores)), torch.from_numpy(counts))
    densities = np.exp(scores - scores.max(0))[:, counts > 0]
    gains = (densities / (weights @ densities) - 1) @ counts[counts > 0]
    assert weights.min() >= 0 and weights.sum() == pytest.approx(1)
    assert gains.max() < 1e-3  # it bounds the nats that any other weights could add
    assert weights[0] == pytest.approx(weights[-1], abs=1e-3)


def test_weights_count_as_repeated_rows():
    counts, results = COUNTS.long(), ({}, {})
    for k in range(2):
        model, x = models.LogisticRegression(1), X[:, k : k + 1]
        results[0][k] = scored(model, FLAGS, x, weights=counts)
        results[1][k] = scored(model, *(each.repeat_interleave(counts, 0) for each in (FLAGS, x)))
    weighted, repeated = map(torchsmc.compare, results)
    assert all(weighted[k] == pytest.approx(repeated[k], abs=1e-4) for k in range(2))


def test_other_families_and_codings_of_the_same_outcomes_are_accepted():
    binary = [
        scored(models.LogisticRegression(1), FLAGS.bool()),
        scored(models.ProbitRegression(3), 2 * FLAGS - 1, X),
        scored(models.MultinomialRegression(1, 2), FLAGS, weights=torch.ones(120)),
        scored(models.BinomialRegression(1), torch.stack([FLAGS, 1 - FLAGS], 1)),
        scored(models.PoissonRegression(1), FLAGS.long()),
    ]
    classes = [scored(models.OrdinalRegression(1, 3), (COUNTS + k) % 3) for k in range(2)]
    times = [
        scored(models.WeibullRegression(1), torch.stack([COUNTS + 1, torch.ones(120)], 1)),
        scored(models.GammaRegression(1), COUNTS + 1),
        scored(models.StudentRegression(1), COUNTS + 1),
    ]
    for results in (binary, classes, times):
        assert len(torchsmc.compare(dict(enumerate(results)))) == len(results)


def test_other_rows_are_refused():
    linear, binomial = models.LinearRegression(1), models.BinomialRegression(1)
    y, weibull = COUNTS + 1, models.WeibullRegression(1)
    plain = scored(linear, y)
    gapped = replace(plain, pointwise=plain.pointwise.where(COUNTS > 0, torch.nan))
    pairs = [
        (plain, scored(linear, y[1:], X[1:, :1]), "other-rows"),
        (plain, gapped, "other-rows"),
        (plain, scored(linear, y.flip(0)), "other-outcomes"),
        (plain, scored(linear, y.log()), "other-outcomes"),
        (plain, scored(linear, y, weights=y), "other-weights"),
        (scored(linear, y, weights=y), scored(linear, y, weights=2 * y), "other-weights"),
        (plain, scored(models.PoissonRegression(1), y), "other-measure"),
        (*(scored(binomial, torch.stack([y, k * y], 1)) for k in (1, 2)), "other-outcomes"),
        (*(scored(weibull, torch.stack([y, e], 1)) for e in (FLAGS, 1 - FLAGS)), "other-outcomes"),
    ]
    for first, second, kind in pairs:
        with raises(DataError, kind) as caught:
            torchsmc.compare({"a": first, "b": second})
        assert "'a' with 'b'" in str(caught.value)
    for bad, error in ([plain], TypeError), ({"a": 1.0}, TypeError), ({}, ValueError):
        with pytest.raises(error):
            torchsmc.compare(bad)


def test_rows_with_no_named_outcome_are_compared_as_far_as_can_be():
    class Named(KnownNoise):
        def log_prob(self, theta, batch):
            return super().log_prob(theta, (batch["x"], batch["price"]))

    def of(**rows):
        return near_a_point(Named(3), 1e-3, 120).loo(rows)

    plain = of(x=X, price=Y)
    with warnings.catch_warnings(action="error"):
        torchsmc.compare({"a": plain, "b": of(x=X, price=Y, z=COUNTS)})
    with warns(UserWarning, "outcomes-unknown"):
        torchsmc.compare({"a": plain, "b": of(x=X, price=Y / 2)})
    with raises(DataError, "other-outcomes"):
        torchsmc.compare({"a": plain, "b": of(x=X.flip(0), price=Y.flip(0))})
    with raises(NotImplementedError, "no-log-prob", saying="LDA has no log_prob"):
        posterior_of(models.LDA(3, 2), {"topics": X}, 1).loo([[0, 1]])
