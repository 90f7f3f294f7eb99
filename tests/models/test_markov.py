import itertools
import math
from functools import cache, partial

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from scipy.special import gammaln, logsumexp, softmax

import torchsmc
from tests.support import Z, make_filter, raises
from torchsmc.core import evaluation
from torchsmc.core.latent import sample_statistics
from torchsmc.core.reading import read_in_order
from torchsmc.core.space import Space
from torchsmc.density import derivatives
from torchsmc.density.target import draw_prior
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import MarkovMixture
from torchsmc.rejuvenators import AdaptiveBatchGibbs, MetropolisHastings
from torchsmc.runtime import rng

# Sticky and flipping sequences, with some that have no transition.
FEW = ["0000000", "111111", "00011111", "000000", "010101", "1010100", "0110", "10", "1", ""]
FEW = [[int(state) for state in sequence] for sequence in FEW]
ALPHA, BETA = 0.8, 1.5


def pad(sequences):
    width = max(map(len, sequences))
    return torch.tensor([[*s, *[-1] * (width - len(s))] for s in sequences], dtype=torch.int64)


def ragged(num_rows, num_states, seed=0):
    random = np.random.default_rng(seed)
    return [
        random.integers(num_states, size=n).tolist() for n in random.integers(12, size=num_rows)
    ]


def prior_draws(model, count):
    return draw_prior(model, count, rng.make_generator(0, model.device))


def log_joints(theta, sequence):
    """`[particles, components]`, one transition at a time."""
    weights, transitions = (theta[name].cpu().numpy() for name in ("weights", "transitions"))
    return np.log(weights) + np.log(transitions[:, :, sequence[:-1], sequence[1:]]).sum(2)


def tally(sequence, num_states):
    counts = np.zeros((num_states, num_states))
    np.add.at(counts, (sequence[:-1], sequence[1:]), 1)
    return counts


@cache
def enumerated():
    """For FEW, over all labellings: the evidence, and the means of `invariants`."""

    def log_beta(concentration):
        return (gammaln(concentration).sum(-1) - gammaln(concentration.sum(-1))).sum()

    counts, logs, means = np.array([tally(s, 2) for s in FEW]), [], []
    for labels in itertools.product((0, 1), repeat=len(FEW)):
        members = np.eye(2)[list(labels)].T
        sizes, moves = ALPHA + members.sum(1), BETA + np.tensordot(members, counts, 1)
        logs.append(log_beta(sizes) + log_beta(moves))
        stays, totals = moves.diagonal(0, 1, 2), moves.sum(2)
        squares = stays * (stays + 1) / (totals * (totals + 1))
        weights = sizes / sizes.sum()
        purity = (weights * (sizes + 1) / (sizes.sum() + 1)).sum()
        means.append([purity, *(weights @ (stays / totals)), *(weights @ squares)])
    prior = log_beta(np.full(2, ALPHA)) + log_beta(np.full((2, 2, 2), BETA))
    return logsumexp(logs) - prior, softmax(logs) @ np.array(means)


def invariants(draws):
    weights, stays = draws["weights"], draws["transitions"].diagonal(0, 2, 3)
    sums = [(weights[..., None] * stays**power).sum(1) for power in (1, 2)]
    return torch.cat([weights.square().sum(1, keepdim=True), *sums], 1).cpu().numpy()


def assert_enumerated(draws, weights, worth):
    values = invariants(draws)
    errors = (np.average(values, 0, weights) - enumerated()[1]) / values.std(0)
    assert np.abs(errors).max() < Z / math.sqrt(worth)


def test_sequences_of_length_0_1_and_15000_have_the_right_probability(device):
    model = MarkovMixture(3, 2).to(device)
    sequences = [[], [2], [0, 1], np.random.default_rng(0).integers(3, size=15_000).tolist()]
    theta, rows = prior_draws(model, 5), pad(sequences).to(device)
    model.check(rows)
    expected = np.stack([logsumexp(log_joints(theta, s), 1) for s in sequences], 1)
    np.testing.assert_allclose(model.log_prob(theta, rows).cpu(), expected, 1e-12, 1e-12)
    total = evaluation.log_likelihood(model, theta, model._prepare(rows))
    np.testing.assert_allclose(total.cpu(), expected.sum(1), 1e-6)


@given(st.integers(2, 6), st.integers(1, 5), st.integers(1, 70), st.sampled_from([0.02, 1.0]))
def test_kernels_agree_with_their_twins(num_states, num_components, particles, concentration):
    model = MarkovMixture(num_states, num_components, alpha=concentration, beta=concentration)
    space, rows = Space(model), model._prepare(pad(ragged(40, num_states, particles)))
    positions = space.unconstrain(prior_draws(model, particles))
    value, gradient = derivatives.likelihood_gradient(space, positions, [rows])
    with torch_twins():
        expected = derivatives.likelihood_gradient(space, positions, [rows])
    slack = 1e-3 / concentration  # float32, on logs as low as -10 / concentration
    torch.testing.assert_close(value, expected[0], rtol=0, atol=slack)
    torch.testing.assert_close(gradient, expected[1], rtol=0, atol=slack)
    assert torch.equal(evaluation.log_likelihood(model, space.constrain(positions), rows), value)


def test_weighted_sums_are_those_of_log_prob():
    model = MarkovMixture(3, 2)
    space, rows = Space(model), model._prepare(pad([[], [1], *ragged(30, 3)]))
    points, weights = space.landmarks(4), 1 + torch.arange(32).double() % 3
    expected = derivatives.value_and_gradient(
        lambda positions: model.log_prob(space.constrain(positions), rows) @ weights, points
    )
    found = derivatives.likelihood_gradient(space, points, [rows], [weights])
    torch.testing.assert_close(found, expected)


def test_rounding_does_not_add_up_over_many_rows():
    model, copies = MarkovMixture(4, 2), 500
    space, rows = Space(model), model._prepare(pad(ragged(1000, 4)))
    noise = rng.normal((20, space.dimension), rng.make_generator(0, "cpu"))
    theta = space.constrain(space.landmarks(1) * 3 + 1e-3 * noise)
    errors = evaluation.log_likelihood(model, theta, rows.repeat(copies, 1))
    errors -= copies * model.log_prob(theta, rows).sum(1)
    # A float32 table would spread these by 0.03, and 25 million rows by over a nat.
    assert errors.std() < 0.003 and errors.abs().max() < 0.03


@pytest.mark.parametrize("compiled", [True, False])
def test_sampled_counts_have_the_conditional_law_and_are_independent(compiled, device):
    model, particles = MarkovMixture(3, 3).to(device), 4096
    sequences, one = ragged(30, 3), prior_draws(model, 1)
    theta = {name: value.expand(particles, *value.shape[1:]) for name, value in one.items()}
    rows, generator = model._prepare(pad(sequences).to(device)), rng.make_generator(0, device)
    sample = partial(sample_statistics, model)
    sample = sample if compiled else torch_twins()(sample)
    counts = sample(theta, rows, generator)["counts"].cpu().numpy()
    cells = np.array([[*tally(s, 3).ravel(), len(s) > 1] for s in sequences])
    shares = np.concatenate([softmax(log_joints(one, s), 1) for s in sequences]).T
    mean, variance = shares @ cells, (shares * (1 - shares)) @ cells**2
    assert (counts.sum(1) == cells.sum(0)).all()
    assert (np.abs(counts.mean(0) - mean) < Z * np.sqrt(variance / particles) + 2 / particles).all()
    sizes = (counts[..., -1] - mean[:, -1]) / np.sqrt(variance[:, -1])
    assert np.abs(sizes.var(0) - 1).max() < Z * math.sqrt(2.5 / particles)
    for lag in (1, 2, 16, 64):  # neighbouring lanes, vectors and groups
        assert np.abs((sizes[lag:] * sizes[:-lag]).mean(0)).max() < Z / math.sqrt(particles - lag)


@pytest.mark.parametrize("num_components", [1, 3])
def test_expansion_is_the_gradient_and_hessian(num_components, device):
    model = MarkovMixture(3, num_components).to(device)
    space, rows = Space(model), model._prepare(pad(ragged(50, 3)).to(device))
    centre = space.landmarks(1)[0] * 3
    expected = derivatives.gradient_and_hessian(
        lambda positions: model.log_prob(space.constrain(positions), rows), centre
    )
    torch.testing.assert_close(
        model.likelihood_expansion(space.constrain(centre[None]), rows), expected
    )


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"rejuvenator": MetropolisHastings("within_gibbs"), "surrogate": False},
        {"rejuvenator": AdaptiveBatchGibbs("full")},
    ],
)
def test_filters_match_enumeration(options, device):
    model, rows = MarkovMixture(2, 2, alpha=ALPHA, beta=BETA).to(device), pad(FEW)
    with torch.device("meta"):
        posterior = make_filter(model, 3000, **options).fit(rows)
    assert_enumerated(posterior.draws, posterior.log_weights.exp().cpu(), 1200)
    sd = math.sqrt((posterior.history[-1].rejuvenations + 1) / 1200)
    assert abs(posterior.log_evidence - enumerated()[0]) < Z * sd


@pytest.mark.parametrize(("rows", "global_draws"), [(10, 1), (3, 1), (1, 4)])
def test_the_compiled_chain_matches_enumeration(rows, global_draws):
    model = MarkovMixture(2, 2, alpha=ALPHA, beta=BETA)
    chain = model.compile_chain([pad(FEW[:4]), pad(FEW[4:])], 0, False)
    # Draws 20 sweeps apart are as good as independent.
    assert_enumerated(chain.advance(4000, rows, global_draws, 200 // rows), None, 3000)


def test_a_chain_goes_on_alike_from_its_state():
    model, rows = MarkovMixture(3, 20), [pad(ragged(200, 3))]
    first, second = model.compile_chain(rows, 1, False), model.compile_chain(rows, 2, False)
    first.advance(3, 70)
    second.restore(first.state())
    torch.testing.assert_close(first.advance(5, 70), second.advance(5, 70), rtol=0, atol=0)


def test_the_sampler_on_ragged_batches_gives_the_conjugate_posterior_of_one_chain(device):
    sequences = [*ragged(300, 10), [0, 1] * 7500]
    model = MarkovMixture(10, 1).to(device)
    sampler = torchsmc.GibbsSampler(model, batch_size="full", seed=0, progress=False)
    posterior = sampler.fit([pad(sequences[:-1]), pad(sequences[-1:])], 500, 5)
    counts = 1 + sum(tally(sequence, 10) for sequence in sequences)
    mean = counts / counts.sum(1, keepdims=True)
    sd = np.sqrt(mean * (1 - mean) / (counts.sum(1, keepdims=True) + 1))
    errors = (posterior.mean["transitions"][0].cpu().numpy() - mean) / sd
    assert posterior.num_rows == 301 and np.abs(errors).max() < Z / math.sqrt(1500)
    expected = [logsumexp(log_joints(posterior.draws, s)) - math.log(1500) for s in sequences[:20]]
    np.testing.assert_allclose(
        posterior.log_predictive(pad(sequences[:20])).cpu(), expected, 0, 1e-9
    )


def test_membership_has_aligned_labels(device):
    rows = pad([[0] * 9, [1] * 9, [0, 1] * 4, [1, 0] * 4] * 10 + [[1] * 9] * 20)
    model = MarkovMixture(2, 2).to(device)
    posterior = make_filter(model, 300, rejuvenator=AdaptiveBatchGibbs()).fit(rows)
    shares = posterior.predict(pad([[1] * 9, [0, 1] * 4, [0]]))
    sticky = shares[0].argmax()
    assert shares[0, sticky] > 0.99 and shares[1, sticky] < 0.01
    torch.testing.assert_close(shares[2], posterior.mean["weights"])
    assert abs(posterior.mean["weights"][sticky] - 41 / 62) < Z * 0.06 / math.sqrt(100)
    with raises(torchsmc.DataError, "bad-row", saying="row 0: 2 in column 1"):
        posterior.predict(pad([[0, 2]]))


@pytest.mark.parametrize("width", [0, 1])
def test_rows_without_transitions_leave_the_prior(width):
    model, rows = MarkovMixture(2, 2), torch.zeros(30, width, dtype=torch.int64)
    posterior = make_filter(model, rejuvenator=AdaptiveBatchGibbs()).fit(rows)
    assert posterior.log_evidence == pytest.approx(0, abs=1e-9)
    weights = model.compile_chain([rows], 0, False).advance(2000, 30)["weights"]
    assert abs(weights[:, 0].square().mean() - 1 / 3) < Z * 0.3 / math.sqrt(2000)


@pytest.mark.parametrize("dtype", [torch.uint8, torch.int8, torch.float32, torch.bool])
def test_any_type_of_whole_number_will_do(dtype):
    model, rows = MarkovMixture(2, 2), torch.tensor([[0, 1, 1], [1, 0, 0]])
    theta = prior_draws(model, 2)
    model.check((rows.to(dtype),))
    assert torch.equal(model.log_prob(theta, (rows.to(dtype),)), model.log_prob(theta, rows))


def test_padding_may_be_on_the_left():
    model, rows = MarkovMixture(2, 2), torch.tensor([[-1, -1, 0, 1, -1], [0, 1, -1, -1, -1]])
    model.check(rows)
    left, right = model.log_prob(prior_draws(model, 2), rows).T
    assert torch.equal(left, right)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ([0, 3, 1], "row 1: 3 in column 1 is not a state from 0 to 2"),
        ([0, 1, -2], "row 1: -2 in column 2 is not a state"),
        ([2**16, 1, 1], "row 1: 65536 in column 0 is not a state"),
        ([0, 0.5, 1], "row 1: 0.5 in column 1 is not a state"),
        ([0, math.nan, 1], "row 1: nan in column 1 is not a state"),
        ([0, -1, 1], "row 1: 1 in column 2 follows a gap"),
    ],
)
def test_bad_states_are_refused(row, message):
    with raises(torchsmc.DataError, "bad-row", saying=message):
        make_filter(MarkovMixture(3, 2)).fit(torch.tensor([[0, 1, 2], row]))


def test_sequences_of_any_lengths_are_padded():
    ragged, model = [[0, 1, 2], [], [2, 2]], MarkovMixture(3, 2)
    for form in (ragged, list(map(np.array, ragged)), pd.Series(ragged, index=[7, 3, 5])):
        (batch,) = read_in_order(form, model)
        assert batch.tolist() == [[0, 1, 2], [-1, -1, -1], [2, 2, -1]]
    with raises(torchsmc.DataError, "bad-row", saying=r"row 1: 3\.0 in column 0 is not a state"):
        list(read_in_order([[0, 1], [3]], model))


def test_bad_shapes_and_arguments_are_refused():
    with raises(torchsmc.DataError, "batch-form"):
        make_filter(MarkovMixture(3, 2)).fit(torch.tensor([0, 1, 2]))
    for name, value in {"num_states": 1, "num_components": 0, "alpha": 0, "beta": math.nan}.items():
        with raises(ValueError, "out-of-range", saying=name):
            MarkovMixture(**{"num_states": 3, "num_components": 2, name: value})
