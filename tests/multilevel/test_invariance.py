"""Each move alone keeps the posterior. In a whole sweep, the others would hide its bias."""

import pytest
import torch
from scipy import stats

from tests.multilevel.exact_starts import CASES, parameters, start
from torchsmc.kernels import per_level
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models.multilevel.groups import covariance_factor
from torchsmc.multilevel import guides, space, subspace
from torchsmc.multilevel.levels import move_levels, redraw_from_prior
from torchsmc.multilevel.movers import Hamiltonian
from torchsmc.runtime import rng

# A bias grows with each repeat, and the noise soon stops growing.
_REPEATS = 5
# For each test, shared among its statistics.
_FALSE_ALARM = 5e-5


def levels(chains, generator):
    # With the right curvature, so few steps are refused that a wrong test for them would not show.
    error = 1 if chains.rows.family.is_gaussian else 6
    given = zip(chains.geometry.information, chains.precisions(), strict=True)
    for g, (information, precision) in enumerate(given):
        geometry = error * information, precision
        chains.values = move_levels(chains.rows, chains.values, g, *geometry, generator, False)


def from_prior(chains, generator):
    for g, factor in enumerate(chains.space.split(chains.scales)[2]):
        chains.values = redraw_from_prior(chains.rows, chains.values, g, factor, generator)


def trades(chains, generator):
    for nesting, resistance in zip(chains.nestings, chains.geometry.resistance, strict=True):
        chains.values = nesting.move(chains.values, resistance, chains.precisions(), generator)


def in_subspace(chains, generator):
    chains.move_in_subspace(Hamiltonian(2), generator)


def scales(chains, generator):
    chains.move_scales(Hamiltonian(3), chains.rows.gradient(chains.values), generator)


def stretch(chains, generator):
    chains.geometry = chains.geometry._replace(are_lopsided=[True])
    chains.stretch(generator)


NESTED = [case for case in CASES if "nested" in case]
#: Each move, with a case that it applies to, and whether the groupings count as small there.
MOVES = [
    *((move, case, False) for move in (levels, in_subspace, scales) for case in CASES),
    *((from_prior, case, False) for case in ("logistic, crossed", "Student")),
    *((trades, case, False) for case in NESTED),
    *((in_subspace, case, True) for case in ("logistic, crossed", "ordinal")),
    *((stretch, case, False) for case in ("logistic, crossed", "ordinal")),
]


@pytest.fixture(autouse=True)
def large_groupings(monkeypatch, request):
    """These have so few levels that the subspace would take them whole, and leave no trades."""
    if not ("are_small" in request.fixturenames and request.getfixturevalue("are_small")):
        monkeypatch.setattr(subspace, "_MOST_SMALL", 0)


@pytest.fixture
def as_if_many(monkeypatch):
    """The ways of a level with many effects: loops, autograd, and diagonal metrics and guides."""
    monkeypatch.setattr(per_level, "_ALWAYS_UNROLLED", 0)
    monkeypatch.setattr(space, "_MOST_DIFFERENCES", 0)
    monkeypatch.setattr("torchsmc.multilevel.scales._MOST_DENSE", 0)
    monkeypatch.setattr(guides, "_MOST_JOINT", 1)


def statistics(draws, theta):
    """`[chains, statistics]`: each parameter, its square, and what ties the parameters together."""
    model = draws.model
    of_rows = model.log_prob(theta, draws.rows)
    columns = [of_rows.clamp_min(-8).sum(1), of_rows.sum(1) + model.log_prior(theta)]
    for value in theta.values():
        columns += [value.asinh(), value.asinh().square()]
    for name in model.groups:
        factor = covariance_factor(theta, name)
        white = torch.linalg.solve_triangular(factor, theta[name].mT, upper=False)
        columns.append(white.asinh().square().sum(2))
    return torch.cat([column.reshape(len(column), -1) for column in columns], 1)


def run(move, case):
    """The largest mean change of a statistic, over what chance allows; and who moved how far."""
    with torch_twins():  # which take any number of chains
        chains, draws = start(case)
        before, generator = parameters(chains, draws.model), rng.make_generator(2, "cpu")
        torch.testing.assert_close(before, draws.theta)
        for _ in range(_REPEATS):
            move(chains, generator)
    before, after = (
        statistics(draws, theta) for theta in (before, parameters(chains, draws.model))
    )
    changes = (after - before) * draws.weights[:, None]
    changes = changes[:, changes.std(0) > 1e-9]
    scores = changes.mean(0) / changes.std(0) * len(changes) ** 0.5
    excess = float(scores.abs().max()) / stats.norm.isf(_FALSE_ALARM / 2 / len(scores))
    return excess, (after - before).abs().amax(1), (after - before).std(0) / before.std(0)


@pytest.mark.parametrize(("move", "case", "are_small"), MOVES)
def test_a_move_keeps_the_posterior_and_goes_far(move, case, are_small):
    assert_valid(move, case)


@pytest.mark.parametrize(
    ("move", "case"),
    [(levels, "logistic, crossed"), (scales, "logistic, crossed"), (scales, "Student")],
)
def test_so_do_the_moves_for_many_effects(move, case, as_if_many):
    assert_valid(move, case)


def assert_valid(move, case):
    excess, of_chains, of_statistics = run(move, case)
    assert excess < 1
    assert (of_chains > 1e-6).double().mean() > 0.5
    assert of_statistics.max() > 0.5  # a fresh draw has √2


@pytest.mark.parametrize("has_many", [False, True])
def test_gaussian_levels_forget_where_they_were(has_many, request):
    """Their step is never refused. Only with the exact curvature is it a fresh draw, and valid."""
    if has_many:
        request.getfixturevalue("as_if_many")
    with torch_twins():
        chains, found = start("linear, correlated", 8)[0], []
        for shift in 0, 3:
            chains.values = chains.values.with_effects(0, chains.values.effects[0] + shift)
            levels(chains, rng.make_generator(0, "cpu"))
            found.append(chains.values.effects[0])
    torch.testing.assert_close(*found)


def test_a_dropped_jacobian_is_seen(monkeypatch):
    stretched = space.ScaleSpace.stretched
    monkeypatch.setattr(space.ScaleSpace, "stretched", lambda *given: (stretched(*given)[0], 0))
    assert run(stretch, "ordinal")[0] > 1


@pytest.mark.parametrize("move", [levels, in_subspace, scales])
@pytest.mark.parametrize("case", ["linear, nested", "logistic, crossed"])
def test_compiled_loops_of_both_kinds_take_the_same_step(move, case, monkeypatch):
    def moved():
        with torch_twins():
            chains, draws = start(case, 8)
        move(chains, rng.make_generator(3, "cpu"))
        return parameters(chains, draws.model)

    with torch_twins():
        expected = moved()
    torch.testing.assert_close(moved(), expected, atol=1e-5, rtol=1e-5)
    monkeypatch.setattr(per_level, "_ALWAYS_UNROLLED", 0)
    torch.testing.assert_close(moved(), expected, atol=1e-5, rtol=1e-5)


@pytest.mark.parametrize("has_many", [False, True])
@pytest.mark.parametrize("case", ["linear, correlated", "linear, nested", "ordinal"])
def test_the_scales_gradient_is_that_of_their_density(case, has_many, request):
    """A wrong one would bias nothing, and only slow the chains."""
    if has_many:
        request.getfixturevalue("as_if_many")

    class Checker:
        def move(self, first, evaluate, metric, generator):
            step = 1e-5 * rng.normal(first.position.shape, generator)
            above, below = (evaluate(first.position + each).log_density for each in (step, -step))
            slopes = (above - below) / 2e-5, (first.gradient * step).sum(0) / 1e-5
            torch.testing.assert_close(*slopes, atol=1e-4, rtol=1e-4)
            return first.state

    with torch_twins():
        chains = start(case, 8)[0]
        # Under a meta default, a tensor without a device fails.
        with torch.inference_mode(), torch.device("meta"):
            chains.measure()
            gradient = chains.rows.gradient(chains.values)
            chains.move_scales(Checker(), gradient, rng.make_generator(0, "cpu"))
