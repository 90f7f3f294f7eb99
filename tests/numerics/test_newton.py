"""The damped Newton method, against tops that are known."""

import math

import torch
from torch import Tensor
from torch.autograd.functional import hessian, jacobian

from torchsmc.numerics.newton import Foothold, NewtonStep, climb, climb_dense, newton_step


def poisson_foothold(counts: Tensor, eta: Tensor) -> Foothold[tuple[Tensor, Tensor]]:
    slope = counts - eta.exp()
    step = slope / eta.exp()
    return Foothold(counts * eta - eta.exp(), slope * step, (eta, step))


def climb_to_log(counts: Tensor, max_trials: int = 100):
    lengths = []

    def advance(here, length):
        lengths.append(length)
        eta, step = here.held
        return poisson_foothold(counts, eta + length * step)

    start = poisson_foothold(counts, torch.zeros_like(counts))
    return climb(start, advance, tolerance=1e-4, max_trials=max_trials), torch.stack(lengths)


def test_each_problem_is_damped_alone_and_rests_once_it_has_ended():
    counts = torch.tensor([1.0, 3.0, 1e9], dtype=torch.float64)  # the last overflows at first
    ascent, lengths = climb_to_log(counts)
    # The last step is under 0.01 sds, and the error after it under half its square.
    assert ((sum(ascent.top.held) - counts.log()).abs() < 0.5e-4 / counts + 1e-13).all()
    assert (ascent.promise <= 1e-4).all()
    assert not lengths[:, 0].any()
    for k, count in enumerate(counts):
        assert climb_to_log(count)[0].top.held[0] == ascent.top.held[0][k]


def test_a_climb_that_runs_out_of_trials_still_promises_more():
    ascent, _ = climb_to_log(torch.tensor([1.0, 1e9], dtype=torch.float64), max_trials=3)
    assert (ascent.promise > 1e-4).tolist() == [False, True]


def test_slack_lets_a_step_go_a_little_down():
    start = Foothold(torch.zeros(2), torch.full((2,), math.inf), (torch.zeros(2),))

    def advance(_, length):
        return Foothold(-length * torch.tensor([1.0, 30.0]), torch.zeros(2), (length,))

    ascent = climb(start, advance, tolerance=0.0, max_trials=9, slack=lambda _: 2.0)
    assert ascent.top.held[0].tolist() == [1.0, 1 / 16]


def dense_top(heights, start: list[float]) -> NewtonStep:
    def step_at(point: Tensor) -> NewtonStep:
        return newton_step(point, jacobian(heights, point), hessian(heights, point))

    point = torch.tensor(start, dtype=torch.float64)
    return climb_dense(point, step_at, heights, tolerance=1e-8, max_trials=60)


def test_a_dense_climb_leaves_a_convex_region_and_gives_the_covariance():
    mixing = torch.tensor([[1e4, 0.0], [3.0, 1e-3]], dtype=torch.float64)
    top = dense_top(lambda x: -((x - 1) @ mixing.T).square().log1p().sum(-1) / 2, [1.01, 9e3])
    assert top.is_concave
    assert (mixing @ (top.point + top.step - 1)).abs().max() < 1e-8
    assert torch.allclose(top.factor, mixing.inverse(), rtol=1e-6, atol=0)


def test_a_dense_climb_cuts_a_step_that_is_a_trillion_times_too_long():
    top = dense_top(lambda x: (1e12 * (x - math.log(1e12)) - x.exp()).sum(-1), [0.0])
    assert abs(top.point + top.step - math.log(1e12)) < 1e-7  # a tenth of an sd


def test_a_dense_climb_stays_at_a_kink():
    top = dense_top(lambda x: (-5 * x.abs() - (x - 1).square() / 2).sum(-1), [0.0])
    assert top.promise <= 1e-8
    assert abs(top.point + top.step) < 1e-7


def test_curvatures_that_overflow_promise_nothing():
    found = newton_step(torch.zeros(1), torch.ones(1), torch.full((1, 1), -math.inf))
    assert not (found.promise or found.step or found.is_concave)
