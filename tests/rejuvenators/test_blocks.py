from itertools import pairwise

import pytest
import torch
from scipy import stats
from torch.distributions import Beta, Gamma, Normal

import torchsmc
from tests.support import logistic_rows, make_filter, raises
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Context
from torchsmc.density.target import Prior, Target, draw_prior
from torchsmc.models import MarkovMixture, SparseLogisticRegression
from torchsmc.rejuvenators import MetropolisHastings
from torchsmc.runtime import rng
from torchsmc.runtime.ranks import Ranks

LAWS = {"rate": stats.gamma(1.5), "share": stats.beta(0.7, 2), "shift": stats.norm()}


@pytest.mark.parametrize("widths", [None, {"rate": 3.0, "share": 0.8, "shift": 4.0}])
def test_skewed_and_bounded_targets_stay_invariant(widths, device):
    priors = {"rate": Gamma(1.5, 1.0), "share": Beta(0.7, 2.0), "shift": Normal(0.0, 1.0)}
    space = Space(torchsmc.Model(priors).to(device))
    target = Target(Context(space, Ledger(), Ranks()), [(1.0, Prior(space))])
    generator = rng.make_generator(0, device)
    start = space.unconstrain(draw_prior(space.model, 4000, generator))
    move = MetropolisHastings("within_gibbs", num_steps=20, widths=widths)
    moved = move.move(Cloud.even(start), target, generator).positions
    assert (moved != start).double().mean() > 0.95
    for name, values in space.constrain(moved).items():
        assert stats.kstest(values.cpu(), LAWS[name].cdf).pvalue > 1e-5


def test_a_step_for_beta_and_tau_reads_the_rows_once():
    model = SparseLogisticRegression(3, hierarchical=True, intercept=False)
    move = MetropolisHastings("within_gibbs", num_steps=1, widths={"beta": 0.3, "tau": 1.0})
    pf = make_filter(model, rejuvenator=move, surrogate=False, start_rows=200)
    history = pf.fit(logistic_rows(500)).history
    moves = [(a, b) for a, b in pairwise(history) if b.rejuvenations == a.rejuvenations + 1]
    assert moves
    for before, after in moves:
        assert after.accesses - before.accesses == 2 * after.num_rows - before.num_rows


def test_bad_widths_are_refused():
    with raises(ValueError, "unused-option", "widths"):
        MetropolisHastings(widths={"beta": 0.1})
    for model, widths, kind in [
        (SparseLogisticRegression(2), {"tau": 1.0}, "unknown-parameter"),
        (SparseLogisticRegression(2), {"beta": torch.nan}, "out-of-range"),
        (MarkovMixture(2, 2), {"weights": 0.1}, "constrained-width"),
    ]:
        with raises(ValueError, kind, *widths):
            make_filter(model, rejuvenator=MetropolisHastings("within_gibbs", widths=widths))
