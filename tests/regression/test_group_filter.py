"""`sampler="filter"`, against dense Gaussian algebra and sums on a grid."""

import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import special, stats

from tests.support import Z, raises
from torchsmc import CheckpointError, DataError, TableFit, regress
from torchsmc.cli.main import main
from torchsmc.data import TableDataset
from torchsmc.regression.groups import gathered
from torchsmc.regression.groups.filtering import GroupFilter
from torchsmc.regression.priors import choose_priors

PRIORS = {"intercept": "normal(10, 5)", "sigma": "half_normal(2)", "sd(shop)": "half_normal(3)"}
OPTIONS = {"sampler": "filter", "seed": 0, "progress": False}
FIXTURE = Path(__file__).parents[1] / "fixtures/table_fit_filtered_groups_v3.pt"


def sales(sizes, first=0, shift=0.0):
    random = np.random.default_rng(first)
    shop = random.permutation(np.repeat(np.arange(len(sizes)), sizes))
    y = 10 + shift + 2 * random.normal(size=len(sizes))[shop] + random.normal(size=len(shop))
    return {"shop": np.array([f"s{first + k}" for k in shop]), "y": y.round(3)}


OLD, NEW = sales([1, 2, 5, 40] * 5), sales([3, 6] * 20, 100, shift=0.8)
BOTH = {name: np.concatenate([OLD[name], NEW[name]]) for name in OLD}


def exact(rows):
    """The evidence, and the mean and sd of each parameter and of each shop's own mean."""
    labels, shop, n = np.unique(rows["shop"], return_inverse=True, return_counts=True)
    means = np.bincount(shop, rows["y"]) / n
    within = np.square(rows["y"] - means[shop]).sum()
    axes = np.linspace(7, 13, 61), np.linspace(0.7, 1.3, 41), np.linspace(0.8, 4.5, 61)
    mu, sigma, sd = (grid.reshape(-1, 1) for grid in np.meshgrid(*axes))
    heights = stats.norm.logpdf(means, mu, np.sqrt(sd**2 + sigma**2 / n)) - np.log(n) / 2
    heights = heights.sum(1, keepdims=True) - within / sigma**2 / 2
    heights -= (len(shop) - len(n)) * np.log(sigma * math.sqrt(2 * math.pi))
    heights += stats.norm.logpdf(mu, 10, 5) + stats.halfnorm.logpdf(sigma, 0, 2)
    heights += stats.halfnorm.logpdf(sd, 0, 3)
    weights, pull = special.softmax(heights[:, 0]), n * sd**2 / (n * sd**2 + sigma**2)

    def moments(values, variances=0):
        mean = weights @ values
        return mean, np.sqrt(weights @ ((values - mean) ** 2 + variances))

    variances = pull * sigma**2 / n
    return {
        "evidence": special.logsumexp(heights) + sum(math.log(a[1] - a[0]) for a in axes),
        "parameters": moments(np.hstack([mu, sigma, sd])),
        "effects": moments(pull * (means - mu), variances),
        "levels": moments(mu + pull * (means - mu), variances),
        "labels": labels,
    }


def assert_close(means, sds, answer):
    assert np.abs((np.asarray(means) - answer[0]) / answer[1]).max() < Z / math.sqrt(400)
    assert sds is None or np.abs(np.log(np.array(sds) / answer[1])).max() < Z / math.sqrt(600)


def assert_exact(fit, rows):
    answer, effects = exact(rows), fit.effects("shop")
    entries = [fit.coefficients[name] for name in PRIORS]
    assert_close([e["mean"] for e in entries], [e["sd"] for e in entries], answer["parameters"])
    entries = [effects[label]["intercept"] for label in answer["labels"]]
    assert_close([e["mean"] for e in entries], [e["sd"] for e in entries], answer["effects"])
    assert_close(fit.predict({"shop": answer["labels"]}), None, answer["levels"])
    assert fit.log_evidence == pytest.approx(answer["evidence"], abs=Z * 0.02)
    assert f"{len(rows['y'])} rows" in fit.summary()
    assert f"shop ({len(answer['labels'])} levels)" in fit.summary()


@pytest.fixture(scope="module")
def fit():
    return regress("y ~ (1 | shop)", OLD, priors=PRIORS, **OPTIONS)


def write(path, rows):
    lines = (",".join(map(str, line)) for line in [rows, *zip(*rows.values(), strict=True)])
    path.write_text("\n".join(lines) + "\n")
    return str(path)


def test_posterior_evidence_effects_and_predictions(fit):
    assert_exact(fit, OLD)
    assert fit.posterior.exact
    new = fit.predict({"shop": ["unseen"]}).item()
    assert new == pytest.approx(fit.coefficients["intercept"]["mean"], abs=0.01)


def test_an_update_moves_the_earlier_effects_with_the_intercept(fit, tmp_path):
    fit.save(tmp_path / "fit.pt", updatable=True)
    updated = TableFit.load(tmp_path / "fit.pt").update(NEW, progress=False)
    assert_exact(updated, BOTH)
    with pytest.warns(UserWarning) as caught:
        updated.loo(BOTH)
    assert "earlier groups' effects are approximate" in str(caught[0].message)


def test_a_saved_fit_opens_and_goes_on():
    saved = TableFit.load(FIXTURE)
    assert saved.log_evidence == pytest.approx(exact(OLD)["evidence"], abs=0.1)
    assert saved.predict({"shop": ["s3"]}).item() == pytest.approx(
        OLD["y"][OLD["shop"] == "s3"].mean(), abs=0.1
    )
    assert len(saved.update(NEW, progress=False).effects("shop")) == 60


def test_the_command_refuses_a_group_twice_and_keeps_the_fit(tmp_path, capsys):
    old, new, out = write(tmp_path / "a.csv", OLD), write(tmp_path / "b.csv", NEW), tmp_path / "f"
    flags = ["--sampler", "filter", "--particles", "100", "--updatable", "--out", str(out)]
    command = ["fit", old, "--formula", "y ~ (1 | shop)", *flags, "--quiet", "--json"]
    for _ in range(2):  # the second resumes
        assert main([*command, "--checkpoint", str(tmp_path / "run.pt")]) == 0
    first, second = capsys.readouterr().out.split("}\n{")
    assert json.loads(first + "}") == json.loads("{" + second)
    assert main(["update", str(out), new, "--quiet", "--json"]) == 0
    report, saved = json.loads(capsys.readouterr().out), out.read_bytes()
    assert (report["rows"], report["groups"]) == (420, {"shop": 60})
    again = write(tmp_path / "c.csv", {"shop": ["fresh", "s101"], "y": [1, 2]})
    assert main(["update", str(out), again, "--quiet"]) == 1
    assert (
        "already absorbed 1 level of 'shop' that these rows have: 's101'" in capsys.readouterr().err
    )
    assert out.read_bytes() == saved


def test_new_combinations_leave_each_earlier_one_its_effect():
    def rows(cells):
        a, b, mean = (np.repeat(part, 8) for part in zip(*cells, strict=True))
        return {"a": a, "b": b, "y": mean + np.tile([-0.1, 0.1], len(a) // 2)}

    old = [("p", "v", 1.0), ("q", "u", 4.0), ("q", "v", 2.0), ("r", "u", 6.0)]
    new = [("p", "u", 5.0), ("o", "w", 3.0)]
    first = regress("y ~ (1 | a:b)", rows(old), num_particles=100, **OPTIONS)
    both = rows(old + new)
    np.testing.assert_allclose(
        first.update(rows(new), progress=False).predict(both), both["y"], atol=0.2
    )
    with raises(DataError, "known-groups", saying="'q:u'"):
        first.update(rows(old[1:2] + new), progress=False)


def test_binary_rows_with_a_slope_and_weights():
    """A weight of 2 is the row twice, within its group."""
    random, shop = np.random.default_rng(0), np.arange(600) % 100
    x = random.normal(size=600)
    y = random.logistic(size=600) < x * (1 + 1.5 * random.normal(size=100)[shop])
    rows = {"shop": shop, "x": x, "y": y, "n": 1 + np.arange(600) // 300}
    repeated = {name: column.repeat(rows["n"]) for name, column in rows.items()}
    one, other = (
        regress("y ~ x + (0 + x | shop)", data, weights=weights, num_particles=300, **OPTIONS)
        for data, weights in ((rows, "n"), (repeated, None))
    )
    assert one.log_evidence == pytest.approx(other.log_evidence, abs=Z * 0.03)
    assert one.coefficients["sd(x | shop)"]["lower"] > 1


@pytest.mark.parametrize("block_cells", [14, 200, 2**20])
def test_groups_are_gathered_whole_whatever_the_blocks(block_cells, tmp_path, monkeypatch):
    monkeypatch.setattr(gathered, "_BLOCK_CELLS", block_cells)
    table = TableDataset(write(tmp_path / "a.csv", BOTH), formula="y ~ (1 | shop)", progress=False)
    priors = choose_priors(table._design, 2.5, {})[1]
    model = GroupFilter(table, priors, "cpu", {}, [])._integrated(1.0, 2**20)
    groups, whole = gathered.GatheredGroups(table, model), model.by_group(table.read(slice(None)))
    assert sorted(groups.levels) == list(range(60)) != list(groups.levels)
    found = groups.read(groups.levels.argsort())
    groups.close()
    assert found["level"].equal(whole["level"])
    assert found["rows"].crow_indices().equal(whole["rows"].crow_indices())
    assert found["rows"].values().equal(whole["rows"].values())


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ (1 | shop) + (1 | day)", {}, "one group term"),
        ("y ~ (1 | day/shop)", {}, "one group term"),
        ("y ~ (x | shop)", {"family": "student"}, "at most 1 .* 'shop' has 2"),
        ("y ~ (1 | shop)", {"num_chains": 4}, "num_chains"),
        ("y ~ (1 | shop)", {"sampler": "nuts"}, "'filter', 'gibbs'"),
        ("y ~ x", {"sampler": "gibbs"}, "needs group terms"),
    ],
)
def test_what_the_filter_cannot_fit_is_refused(formula, options, message):
    rows = OLD | {"day": np.arange(240) % 7, "x": np.sin(np.arange(240))}
    with pytest.raises(ValueError, match=message):
        regress(formula, rows, **OPTIONS | options)


@pytest.mark.filterwarnings("ignore::torchsmc.errors.InferenceWarning")
def test_an_update_of_chains_points_to_the_filter():
    chains = regress("y ~ (1 | shop)", OLD, num_draws=4, burn_in=1, seed=0, progress=False)
    with raises(CheckpointError, "not-updatable", saying="sampler='filter'"):
        chains.update(NEW)
