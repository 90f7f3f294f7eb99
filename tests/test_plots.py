import io
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy.integrate import trapezoid

from tests.support import make_filter
from torchsmc import plots
from torchsmc.models import LinearRegression


@pytest.fixture(scope="module")
def posterior(device):
    x = np.random.default_rng(0).normal(size=(300, 3))
    model = LinearRegression(2).to(device)
    return make_filter(model, 200, surrogate=False).fit((x[:, :2], x.sum(1)))


def test_marginals_follow_the_weights_at_any_scale(posterior):
    values = torch.linspace(0, 1, 200, dtype=torch.float64, device=posterior.model.device)
    log_weights = (values * (values < 0.9)).log().log_softmax(0)  # density 2x / 0.81 up to 0.9
    draws = {"$cost_in_$": torch.where(values < 0.9, 5 + 1e-6 * values, 1e9)}
    figure = plots.marginals(replace(posterior, _draws=draws, log_weights=log_weights))
    density, edges, _ = figure.axes[0].patches[0].get_data()
    mass, centres = density * np.diff(edges), (edges[1:] + edges[:-1]) / 2
    assert mass.sum() == pytest.approx(1)
    assert (mass @ centres - 5) * 1e6 == pytest.approx(0.6, abs=0.01)
    figure.savefig(io.BytesIO(), format="svg")  # the name is not read as a formula


def test_marginals_pick_entries_by_name(posterior):
    def titles(names):
        return [axes.get_title() for axes in plots.marginals(posterior, names).axes]

    assert titles(None) == ["beta[0]", "beta[1]", "intercept", "sigma"]
    assert titles(["sigma", "beta[1]"]) == ["sigma", "beta[1]"]
    with pytest.raises(ValueError, match="no parameter or entry 'gamma'"):
        titles("gamma")


def test_runs_are_drawn_with_their_rejuvenations(posterior):
    steps = posterior.history
    moves = np.diff([0, *(step.rejuvenations for step in steps)])
    moved = [step.num_rows for step, count in zip(steps, moves, strict=True) if count]
    ess, accesses = plots.ess(posterior).axes[0], plots.accesses(posterior).axes[0]
    assert ess.lines[0].get_ydata().tolist() == [step.ess for step in steps]
    rows, reads = accesses.lines[0].get_data()
    assert trapezoid(reads, rows) == pytest.approx(posterior.accesses)
    for axes in ess, accesses:
        assert [line[0, 0] for line in axes.collections[0].get_segments()] == moved != []
    assert ess.figure._repr_png_().startswith(b"\x89PNG")
    with pytest.raises(ValueError, match="only a ParticleFilter"):
        plots.ess(replace(posterior, history=()))


def test_a_forest_shows_each_interval_beside_its_name(posterior):
    axes = plots.forest(posterior).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["beta[0]", "beta[1]", "sigma"]
    ends = np.array(axes.collections[0].get_segments())[:2, :, 0]
    np.testing.assert_allclose(ends.T, posterior.quantile([0.025, 0.975])["beta"].cpu().numpy())
    with pytest.raises(ValueError, match="only a fit from `regress` has groupings"):
        plots.forest(posterior, "shop")
