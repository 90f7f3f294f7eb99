"""Many effects for a level, and many groupings, take bounded work to start and come out right."""

import llvmlite.binding as llvm
import numpy as np
import pytest
import torch
from scipy import stats

from tests.support import Z
from torchsmc import GibbsSampler
from torchsmc.models import GroupEffects, LinearRegression, LogisticRegression, MultilevelRegression
from torchsmc.multilevel.movers import Hamiltonian
from torchsmc.multilevel.start import gather_rows
from torchsmc.multilevel.sweeper import Sweeper
from torchsmc.runtime import rng


def with_slopes(size, num_levels, correlated):
    return GroupEffects(num_levels, range(size - 1), correlated=correlated, slopes_from="z")


#: The groupings, and the effects that a row has in them.
LARGE = {
    "24 independent": ({"g": with_slopes(24, 6, False)}, 24),
    "60 independent": ({"g": with_slopes(60, 6, False)}, 60),
    "50 correlated": ({"g": with_slopes(50, 6, True)}, 50),
    "30 groupings": ({f"g{k}": GroupEffects(6 + k) for k in range(30)}, 30),
}


@pytest.mark.parametrize("name", LARGE)
def test_code_grows_with_the_effects_and_no_faster_and_passes_do_not_grow(name, monkeypatch):
    (groups, size), lines, parse = LARGE[name], [], llvm.parse_assembly

    def count(code, *context):
        lines.append(code.count("\n"))
        assert sum(lines) < 8000 + 200 * size
        return parse(code, *context)

    random, generator = np.random.default_rng(0), rng.make_generator(0, "cpu")
    levels = np.stack([random.integers(g.num_levels, size=300) for g in groups.values()], 1)
    columns = {"x": random.normal(size=(300, 1)), "z": random.normal(size=(300, size - 1))}
    columns |= {"groups": levels, "y": random.integers(2, size=300) * 1.0}
    batch = {key: torch.tensor(column) for key, column in columns.items()}
    model = MultilevelRegression(LogisticRegression(1), groups).double()
    monkeypatch.setattr(llvm, "parse_assembly", count)
    # No other test has this many chains, so nothing has been compiled for them.
    rows = gather_rows(model.regression, list(groups.values()), [batch], 5)
    chains = Sweeper(rows, model.regression, model.groups, model.priors, generator)
    chains.measure()
    assert rows.rows_read < 15 * len(rows)
    chains.move_effects(generator, with_small=True)
    chains.move_scales(Hamiltonian(), chains.move_in_subspace(Hamiltonian(), generator), generator)
    assert lines and chains.scales.outputs.isfinite().all()
    assert chains.scales.jacobian.numel() < 100 * chains.scales.outputs.numel()


@pytest.mark.parametrize(("size", "correlated"), [(24, False), (10, True)])
def test_many_effects_match_the_sds_of_their_well_measured_values(size, correlated):
    """With next to no noise the effects are known, and Σ's posterior is that given them.

    An independent sd then has a density in one dimension. So has a correlated one's, by weighting
    Wishart draws, which stand for Jeffreys's prior, with the ratio of the priors.
    """
    random, count = np.random.default_rng(0), 30
    levels = np.repeat(np.arange(count), 3 * size)
    effects, z = random.normal(size=(count, size)), random.normal(size=(len(levels), size))
    y = random.normal((z * effects[levels]).sum(1), 1e-3)
    slopes = GroupEffects(count, range(size), False, correlated, slopes_from="z")
    model = MultilevelRegression(LinearRegression(1), {"g": slopes})
    rows = {"x": random.normal(size=(len(y), 1)), "z": z, "groups": levels, "y": y}
    posterior = GibbsSampler(model, 8, seed=0, progress=False).fit(rows, 100)

    assert posterior.ess > 150
    if correlated:
        draws = stats.invwishart(count, effects.T @ effects).rvs(20_000, random)
        sds = np.sqrt(draws.diagonal(0, 1, 2))
        log_ratio = (size + 1) / 2 * np.linalg.slogdet(draws)[1] - size * np.log(sds).sum(1)
        log_weights = (log_ratio + stats.t.logpdf(sds, 3, 0, 2.5).sum(1))[:, None]
    else:
        sds = np.linspace(0.2, 4, 2000)[:, None]
        log_weights = stats.t.logpdf(sds, 3, 0, 2.5) - count * np.log(sds)
        log_weights = log_weights - (effects**2).sum(0) / 2 / sds**2
    weights = np.exp(log_weights - log_weights.max(0))
    weights /= weights.sum(0)
    mean = (weights * sds).sum(0)
    sd = np.sqrt((weights * (sds - mean) ** 2).sum(0))
    error = np.sqrt(1 / posterior.ess + correlated * (weights**2).sum(0))
    assert (np.abs(posterior.mean["g_sd"].numpy() - mean) / sd < Z * error).all()
    assert (np.abs(np.log(posterior.stddev["g_sd"].numpy() / sd)) < Z * error).all()


@pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")  # in so short a run
def test_sigma_arrives_where_the_effects_are_nearly_as_many_as_the_rows():
    """Least squares within the levels then gives its posterior."""
    random, levels = np.random.default_rng(0), np.arange(720) // 6
    z = random.normal(size=(120, 6, 5))
    y = random.normal(z @ random.normal(size=(120, 5, 1)), 0.01)
    sigma = np.sqrt(((y - z @ np.linalg.pinv(z) @ y) ** 2).sum() / 120)
    slopes = GroupEffects(120, range(5), False, False, slopes_from="z")
    rows = {"x": np.zeros((720, 1)), "z": z.reshape(720, 5), "groups": levels, "y": y.ravel()}
    model = MultilevelRegression(LinearRegression(1), {"g": slopes})
    posterior = GibbsSampler(model, 8, seed=0, progress=False).fit(rows, 20)
    assert (posterior.draws["sigma"] / sigma).log().abs().max() < (Z + 1) / 240**0.5
