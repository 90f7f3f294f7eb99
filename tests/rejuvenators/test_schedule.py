"""The choice of steps, and when the last move ends."""

import math
from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import special, stats
from torch.distributions import Gamma, Normal

import torchsmc
from tests.support import Z, prior_as_target
from torchsmc.density.cloud import Cloud
from torchsmc.rejuvenators import MetropolisHastings
from torchsmc.rejuvenators.metropolis import at_effort
from torchsmc.rejuvenators.mixing import Memory
from torchsmc.rejuvenators.schedule import FINAL, Kind, Scheduler
from torchsmc.rejuvenators.walkers import Walkers
from torchsmc.runtime import rng

SIZE = 8


def gaussian_walkers(tuning=()):
    target = prior_as_target(torchsmc.Model({"x": Normal(torch.zeros(SIZE), 1.0)}))
    generator = rng.make_generator(0, "cpu")
    cloud = replace(Cloud.even(rng.normal((200, SIZE), generator)), tuning=dict(tuning))
    return Walkers(cloud, target, generator)


def turns(walkers, count, **kinds):
    """Each kind is its cost and the entries that it draws afresh, or None if it does not apply."""
    taken, random = Counter(), np.random.default_rng(0)

    def kind(name, cost, entries):
        def step(walkers):
            taken[name] += 1
            positions = walkers.positions.clone()
            positions[entries] = torch.tensor(random.standard_normal(positions.shape))[entries]
            walkers.positions, walkers.log_density = positions, -positions.square().sum(1) / 2
            return 1.0

        return Kind(step, lambda _: entries is not None, lambda _: cost)

    scheduler = Scheduler(walkers, math.inf)
    table = {name: kind(name, *each) for name, each in kinds.items()}
    for _ in range(count):
        scheduler.step(table)
    return taken


def test_the_best_kind_for_its_cost_leads_and_none_starves():
    kinds = {"absent": (1, None), "idle": (1, np.s_[:0]), "dear": (2, ...), "best": (1, ...)}
    walkers = gaussian_walkers()
    taken = turns(walkers, 450, **kinds)
    assert taken["best"] > 430 and taken["idle"] >= 4 and taken["dear"] >= 2
    assert not taken["absent"]
    assert turns(gaussian_walkers(), 1, **kinds) == {"idle": 1}
    assert turns(gaussian_walkers(walkers.tuning), 1, **kinds) == {"best": 1}


@pytest.mark.parametrize(("most", "rest"), [(np.s_[:, 1:], np.s_[:, :1]), (np.s_[20:], np.s_[:20])])
def test_what_has_not_moved_counts_most(most, rest):
    # By plain squared jumps, the second is a tenth as good, and would get a turn or two.
    assert turns(gaussian_walkers(), 40, most=(1, most), rest=(1, rest))["rest"] >= 10


def test_growth_of_a_thin_tail_is_told_from_chance():
    random, alarms, found = np.random.default_rng(0), 0, 0
    for _ in range(100):
        before, after = torch.tensor(random.standard_normal((2, 1000, 20)))
        memory = Memory(before, 1.0)
        alarms += memory.change(after) > 0
        after[:50, 0] += 4
        found += memory.change(after) > 0.15
    assert alarms < stats.binom(100, 0.05).isf(1e-5) and found > 90


def test_cloud_that_mixes_but_has_drifted_gets_longer():
    target = prior_as_target(torchsmc.Model({"x": Normal(torch.zeros(1), 1.0)}))
    generator = rng.make_generator(0, "cpu")
    cloud = Cloud.even(rng.normal((1000, 1), generator) + 0.5)
    move = MetropolisHastings(max_steps=1).move(cloud, target, generator)
    assert move.warning is None and move.num_steps > 3  # which is the limit without a drift
    assert abs(move.positions.mean()) < Z / math.sqrt(len(cloud))


def test_last_move_fills_the_tails(device):
    """Logs of gamma variables have long left tails, which this cloud lacks."""
    shape = 0.2
    model = torchsmc.Model({"x": Gamma(torch.full((SIZE,), shape), 1.0)}).to(device)
    levels = np.random.default_rng(0).uniform(0.25, 1, (1000, SIZE))
    cloud = Cloud.even(torch.tensor(np.log(stats.gamma(shape).ppf(levels)), device=device))
    final = at_effort(MetropolisHastings(), FINAL)
    move = final.move(cloud, prior_as_target(model), rng.make_generator(0, device))
    ratio = float(move.positions.std()) / math.sqrt(special.polygamma(1, shape))
    assert move.warning is None
    assert abs(ratio - 1) < Z * math.sqrt(8 / (4 * 1000 * SIZE))  # the kurtosis is under 9


def test_last_move_warns_if_the_cloud_still_grows(monkeypatch):
    # No fixed target grows for ever, so the verdicts are given.
    verdicts = []
    monkeypatch.setattr(Memory, "change", lambda *_: verdicts.append(0.12) or 0.12)
    walkers = gaussian_walkers()
    target = prior_as_target(torchsmc.Model({"x": Normal(torch.zeros(SIZE), 1.0)}))
    rounds = []
    for max_steps in (1, 3):
        final = at_effort(MetropolisHastings(max_steps=max_steps), FINAL)
        move = final.move(Cloud.even(walkers.positions), target, rng.make_generator(1, "cpu"))
        assert move.warning.kind == "still-spreading" and "12%" in move.warning.cause
        rounds.append(len(verdicts) - sum(rounds))
    assert 1 < rounds[0] < rounds[1] / 2
