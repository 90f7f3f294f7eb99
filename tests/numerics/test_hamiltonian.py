import math

import pytest
import torch
from scipy import special, stats

from tests.support import Z
from torchsmc.numerics.hamiltonian import Leapfrog, Point, accepts, adapted, integrate, step
from torchsmc.numerics.hamiltonian_metrics import Covariance, Diagonal, PartlyDense, Precision
from torchsmc.runtime import rng

LOWER = torch.tensor([[1.2, 0, 0], [0.4, 0.9, 0], [-0.3, 0.2, 1.5]], dtype=torch.float64)
SHAPES = torch.tensor([[1.0], [2.0], [4.0]], dtype=torch.float64)
METRICS = {
    "covariance": lambda _: Covariance(LOWER.inverse().T),
    "precision": lambda _: Precision(LOWER),
    "each chain's": lambda n: Precision(LOWER * torch.linspace(0.8, 1.3, n)[:, None, None]),
    "diagonal": lambda _: Diagonal(SHAPES.rsqrt()),
    "partly dense": lambda _: PartlyDense(Precision(LOWER[:2, :2]), Diagonal(SHAPES[2:].rsqrt())),
}
each_metric = pytest.mark.parametrize("name", METRICS)
each_leapfrog = pytest.mark.parametrize("leapfrog", [Leapfrog.plain, Leapfrog.turning])


def log_gammas(position):
    """The logs of gamma variables, which are skewed."""
    rates = position.exp()
    return Point(position, SHAPES - rates, (SHAPES * position - rates).sum(0), rates)


def noise(count):
    return rng.normal((2, 3, count), rng.make_generator(0, "cpu"))


@each_metric
@each_leapfrog
def test_a_trajectory_is_reversible_and_keeps_volume(name, leapfrog):
    metric, steps = METRICS[name](1), leapfrog(torch.full((1,), 0.4).double(), 3)

    def fly(both):
        flight = integrate(log_gammas(both[0]), both[1], log_gammas, metric, steps)
        return torch.stack([flight.end.position, -flight.momentum])

    start = noise(1)
    assert (fly(start) - start)[0].norm() > 0.3
    torch.testing.assert_close(fly(fly(start)), start)
    jacobian = torch.autograd.functional.jacobian(fly, start).view(6, 6)
    assert float(jacobian.det().abs()) == pytest.approx(1)


@each_metric
def test_the_energy_error_falls_as_the_square_of_the_step(name):
    def error(count):
        start, steps = log_gammas(position), Leapfrog.plain(torch.full((50,), 1 / count), count)
        return integrate(start, momentum, log_gammas, METRICS[name](50), steps).log_ratio(start)

    position, momentum = noise(50)
    assert float(error(16).norm() / error(32).norm()) == pytest.approx(4, rel=0.05)


@pytest.mark.parametrize(
    "leapfrog",
    [
        Leapfrog.turning(torch.full((1,), math.pi / 6, dtype=torch.float64), 3),
        Leapfrog.turning_by(torch.ones(1, dtype=torch.float64)),
    ],
)
def test_a_quarter_turn_under_a_gaussian_is_a_fresh_draw(leapfrog):
    def gaussian(position):
        white = LOWER.T @ (position - SHAPES)
        return Point(position, -LOWER @ white, -white.square().sum(0) / 2, None)

    position, momentum = noise(5)
    flight = integrate(gaussian(position), momentum, gaussian, Precision(LOWER), leapfrog)
    torch.testing.assert_close(LOWER.T @ (flight.end.position - SHAPES), momentum)
    assert flight.log_ratio(gaussian(position)).abs().max() < 1e-12


@each_metric
@each_leapfrog
def test_steps_keep_a_skewed_target(name, leapfrog):
    count, generator = 20_000, rng.make_generator(0, "cpu")
    point = start = log_gammas(rng.log_gamma(SHAPES.expand(3, count), generator))
    for _ in range(5):
        steps = leapfrog(0.6 + 0.6 * rng.uniform((count,), generator), 2)
        random = rng.normal((3, count), generator), rng.uniform((count,), generator)
        point, verdict = step(point, log_gammas, METRICS[name](count), steps, *random)
        assert 0.2 < verdict.rate < 0.9  # so that the test for acceptance matters
    torch.testing.assert_close(point, log_gammas(point.position))
    for shape, before, after in zip(SHAPES[:, 0], start.position, point.position, strict=True):
        uniform = special.gammainc(float(shape), after.exp().numpy())
        assert stats.kstest(uniform, "uniform").pvalue > 2 * stats.norm.sf(Z)
        assert torch.stack([before, after]).corrcoef()[0, 1] < 0.5


def test_an_undefined_or_impossible_end_is_refused():
    ratios = torch.tensor([math.nan, -math.inf, 0.0, math.inf])
    assert accepts(ratios, torch.zeros(4)).tolist() == [False, False, True, True]


def test_adaptation_finds_the_size_that_meets_its_aim_within_its_bounds():
    for bounds, wanted in ((1e-6, 10), -math.log(0.7)), ((1e-6, 0.1), 0.1), ((2, 10), 2):
        size = 1e-4
        for _ in range(60):
            size = adapted(size, math.exp(-size), 0.7, bounds)
        assert size == pytest.approx(wanted, rel=1e-3)
