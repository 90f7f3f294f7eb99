"""Fits beside other threads and in forks, and what they ask of torch's switches."""

import multiprocessing
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import distributions as dist

from tests.support import KnownNoise, assert_identical, line_rows, make_filter
from torchsmc.density.derivatives import gradient_and_hessian, value_and_gradient
from torchsmc.kernels import compiler
from torchsmc.runtime import private, rng
from torchsmc.runtime.devices import sampling_mode

ROWS = line_rows(300)
CPU = torch.device("cpu")


def switches():
    backends = torch.backends
    kinds = (backends.cuda.matmul, backends.cudnn.conv, backends.cudnn.rnn, backends.mkldnn.conv)
    return (
        [kind.fp32_precision for kind in kinds],
        dict(vars(dist.Distribution)),
        dist.Gamma.log_prob,
    )


def test_fits_in_threads_match_serial_ones_and_restore_everything():
    model, barrier = KnownNoise(), threading.Barrier(3)
    model.layer = torch.nn.Dropout()

    def meet(_):
        barrier.wait(30)
        assert not model.layer.training

    before, state = switches(), torch.get_rng_state()
    with ThreadPoolExecutor(3) as pool:
        filters = [make_filter(model, 100, seed=seed, callbacks=[meet]) for seed in range(3)]
        results = list(pool.map(lambda pf: pf.fit(ROWS), filters))
    for seed, posterior in enumerate(results):
        assert_identical(posterior, make_filter(model, 100, seed=seed).fit(ROWS))
    assert switches() == before and model.layer.training
    assert torch.equal(state, torch.get_rng_state())


def test_another_thread_keeps_its_validation_and_its_random_numbers():
    def bystander():
        with pytest.raises(ValueError, match="support"):
            dist.Exponential(1.0).log_prob(-torch.ones(()))
        return torch.rand(3)

    with torch.random.fork_rng(), ThreadPoolExecutor(1) as pool:
        expected = torch.rand(3, generator=torch.default_generator.clone_state())
        with sampling_mode(CPU), rng.borrowed_global_rng(rng.make_generator(0, CPU)):
            torch.rand(5)
            assert torch.equal(pool.submit(bystander).result(), expected)


def test_every_kind_of_draw_is_seeded_and_leaves_the_global_generator():
    ones = torch.ones(3)
    laws = [
        *(kind(ones, ones) for kind in (dist.Normal, dist.Beta, dist.Gamma, dist.Cauchy)),
        *(kind(ones, ones) for kind in (dist.Laplace, dist.VonMises, dist.Weibull, dist.Gumbel)),
        *(kind(ones) for kind in (dist.StudentT, dist.Poisson, dist.Categorical, dist.Dirichlet)),
        *(kind(probs=ones / 2) for kind in (dist.Bernoulli, dist.Geometric, dist.Binomial)),
    ]

    def draws():
        with rng.borrowed_global_rng(rng.make_generator(0, CPU)):
            found = [law.sample((4,)) for law in laws] + [law.rsample() for law in laws[:3]]
            found += [torch.randn_like(ones), torch.randint_like(ones, 99), torch.randperm(9)]
            return [*found, torch.nn.functional.dropout(ones), torch.nn.Linear(2, 2).weight]

    state = torch.get_rng_state()
    assert all(map(torch.equal, draws(), draws()))
    assert torch.equal(state, torch.get_rng_state())


def test_convolutions_run_at_full_precision():
    before = switches()
    with sampling_mode(CPU):
        assert not torch.backends.cudnn.allow_tf32 and "tf32" not in switches()[0]
    assert switches() == before and torch.backends.cudnn.allow_tf32


def test_a_lack_of_memory_is_not_a_lack_of_derivatives():
    def greedy(positions):
        return (
            positions.sum(1) + torch.empty(2**60 * positions.requires_grad, dtype=torch.int8).sum()
        )

    with pytest.raises(RuntimeError, match="memory"):
        value_and_gradient(greedy, torch.zeros(2, 2))
    with pytest.raises(RuntimeError, match="memory"):
        gradient_and_hessian(greedy, torch.zeros(2))


@pytest.fixture
def two_threads():
    before = torch.get_num_threads()
    torch.set_num_threads(2)
    yield
    torch.set_num_threads(before)


def meet_in_two_threads():
    barrier = threading.Barrier(2)
    found = compiler.thread_map(lambda item: (barrier.wait(20), item)[1], range(4))
    assert found == [0, 1, 2, 3]


@pytest.mark.skipif(sys.platform != "linux", reason="other systems start fresh processes")
@pytest.mark.parametrize("has_openmp", [True, False])
def test_threads_work_before_and_after_a_fork(has_openmp, two_threads, monkeypatch):
    make_filter(KnownNoise(), 50).fit(line_rows(2))
    if not has_openmp:  # as on macOS and Windows
        monkeypatch.setattr(private, "openmp_parallel", lambda: None)
    meet_in_two_threads()
    with pytest.raises(ZeroDivisionError):
        compiler.thread_map(lambda item: 1 / item, [3, 2, 0, 1])

    def work():
        meet_in_two_threads()
        assert not has_openmp or make_filter(KnownNoise(), 50).fit(line_rows(2)).exact

    child = multiprocessing.get_context("fork").Process(target=work)
    child.start()
    child.join(60)
    child.kill()
    assert child.exitcode == 0
