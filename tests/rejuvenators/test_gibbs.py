from concurrent.futures import ThreadPoolExecutor
from threading import Barrier

import numpy as np
import pytest
import torch

from tests.latent_models import Blurred, Coins, assert_moments
from tests.support import Z, assert_identical, assert_matches, make_filter, raises, warns
from torchsmc import InferenceWarning
from torchsmc.core.space import Space
from torchsmc.data.ledger import Ledger
from torchsmc.density.cloud import Cloud
from torchsmc.density.rows import Context, Rows
from torchsmc.density.target import Prior, Target
from torchsmc.models import LDA, LogisticRegression
from torchsmc.rejuvenators import AdaptiveBatchGibbs
from torchsmc.runtime import rng
from torchsmc.runtime.ranks import Ranks

HEADS = np.array([4.0, 4, 4, 4, 3, 2, 0])


def move(model, rejuvenator, read, num_rows, positions=None, ranks=None):
    """One move over the batches that `read` gives: the draws as chains of length one, and more."""
    context = Context(Space(model), Ledger(), ranks or Ranks())
    if positions is None:
        positions = torch.zeros(3000, context.space.dimension, dtype=torch.float64)
    rows = Rows(
        context, lambda: [torch.tensor(b).to(model.device) for b in read()], num_rows, (0, 1)
    )
    target = Target(context, [(1.0, Prior(context.space)), (1.0, rows)])
    generator = rng.make_generator(0, model.device)
    result = rejuvenator.move(Cloud.even(positions.to(model.device)), target, generator)
    draws = [value[:, None] for value in target.constrain(result.positions).values()]
    return draws, result, context.ledger


@pytest.mark.parametrize("size", ["full", 3, 1, 0.5])
def test_every_batch_size_reaches_the_enumerated_posterior(size, device):
    model, rejuvenator = Coins().to(device), AdaptiveBatchGibbs(size, num_steps=20)
    draws, _, ledger = move(model, rejuvenator, lambda: [HEADS[:2], HEADS[2:]], 7)
    assert_moments(draws, model.answer(HEADS))
    assert ledger.accesses == 20 * 7


def test_rows_that_come_in_a_new_order_each_sweep_do_no_harm():
    random, rejuvenator = np.random.default_rng(0), AdaptiveBatchGibbs(2, num_steps=20)
    seen = []

    class Watched(Coins):
        def sample_globals(self, statistics, theta, generator):
            seen.append(statistics["bias"][:, 0].max())
            return super().sample_globals(statistics, theta, generator)

    draws = move(Watched(), rejuvenator, lambda: [random.permutation(HEADS)], 7)[0]
    assert_moments(draws, Coins().answer(HEADS))
    assert max(seen) == HEADS.sum()  # stale blocks would count some rows twice


class ThreadRanks(Ranks):
    size = 3

    def __init__(self, rank, slots, barrier):
        self.rank, self._slots, self._barrier = rank, slots, barrier

    def gather(self, item):
        self._slots[self.rank] = item
        self._barrier.wait()
        items = list(self._slots)
        self._barrier.wait()
        return items

    def sum(self, values):
        return sum(self.gather(values))

    count = sum


def test_uneven_and_empty_ranks_agree_and_are_exact():
    slots, barrier = [None] * 3, Barrier(3, timeout=600)
    shards = [[], [HEADS[:6]], [HEADS[6:]]]

    def run(rank):
        rejuvenator = AdaptiveBatchGibbs(3, num_steps=20, costs="measured")
        ranks = ThreadRanks(rank, slots, barrier)
        return move(Coins(), rejuvenator, lambda: shards[rank], 7, ranks=ranks)[0]

    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(run, range(3))
    assert all(torch.equal(first[0], draws[0]) for draws in others)
    assert_moments(first, Coins().answer(HEADS))


def test_a_full_scan_is_the_known_autoregression_and_batches_forget_sooner():
    model = Blurred()
    y = model.rows(160)
    answer = model.answer(y)
    start = torch.tensor(np.random.default_rng(1).normal(answer.mean, answer.sd, (3000, 1)))

    def memory(size):
        draws = move(model, AdaptiveBatchGibbs(size, num_steps=8), lambda: [y], 160, start)[0]
        assert_moments(draws, answer)
        return np.corrcoef(start[:, 0], draws[0][:, 0])[0, 1]

    expected, error = (model.rho * 160 / (160 + 1 / 9)) ** 8, Z / 3000**0.5
    assert abs(memory("full") - expected) < error
    assert memory(10) < expected - error


def test_batches_grow_to_fit_the_memory_limit():
    rejuvenator = AdaptiveBatchGibbs(1, num_steps=2, max_bytes=2 * 3000 * 4 * 8)
    assert move(Coins(), rejuvenator, lambda: [HEADS], 7)[1].tuning["batch_size"] == 4


def test_the_filter_searches_and_matches_the_closed_form(device):
    model, sizes = Blurred(2.0).to(device), []

    class Watched(AdaptiveBatchGibbs):
        def move(self, cloud, target, generator):
            result = super().move(cloud, target, generator)
            sizes.append(round(target.num_rows / result.tuning["batch_size"]))
            return result

    y = model.rows(600)
    posterior = make_filter(model, rejuvenator=Watched(costs=(1, 1)), ess_threshold=0.9).fit(y)
    assert_matches(posterior, model.answer(y))
    assert {1, 4, 16} <= set(sizes)


def test_one_seed_gives_one_result_and_nothing_is_on_the_default_device():
    with torch.device("meta"):
        fits = [make_filter(Coins(), 200, rejuvenator=AdaptiveBatchGibbs(2)) for _ in range(2)]
        assert_identical(*(pf.fit(np.tile(HEADS, 4)) for pf in fits))


def test_a_move_that_cannot_mix_gives_a_warning():
    model = Blurred(10.0)
    with warns(InferenceWarning, "gibbs-not-mixed"):
        make_filter(model, 300, rejuvenator=AdaptiveBatchGibbs(max_steps=2)).fit(model.rows(300))


def test_unsuitable_models_and_settings_are_refused():
    with raises(TypeError, "no-conditionals", saying="LatentModel"):
        make_filter(LogisticRegression(2), rejuvenator=AdaptiveBatchGibbs())
    with raises(TypeError, "markov-latents"):
        AdaptiveBatchGibbs().check(LDA(5, 2), 1000, 8)
    for name in ("batch_size", "num_steps", "max_steps", "max_bytes", "costs"):
        with raises(ValueError, "out-of-range", name):
            AdaptiveBatchGibbs(**{name: 0})
