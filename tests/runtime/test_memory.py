"""What cannot fit is refused before it is built, and a failed allocation is one line."""

import numpy as np
import pytest
import torch

from tests.latent_models import Blurred
from tests.support import raises
from torchsmc import DataError, GibbsSampler, models
from torchsmc.runtime import memory


@pytest.mark.parametrize(
    "allocate",
    [lambda n: torch.empty(n, dtype=torch.uint8, device="cpu"), lambda n: np.empty(n, "u1")],
)
def test_a_failed_allocation_gives_its_size(allocate):
    with pytest.raises((RuntimeError, MemoryError)) as caught:
        allocate(2**60)
    problem = memory.allocation_failure(caught.value)
    assert problem.kind == "out-of-memory" and "1,152,921,504.6 GB" in str(problem)
    assert "\n" not in str(problem)


def test_other_failures_of_memory_are_told_from_other_errors():
    on_gpu = torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2.00 GiB. GPU 0\nhas")
    assert all(fact in str(memory.allocation_failure(on_gpu)) for fact in ("GPU", "2.1 GB"))
    assert memory.allocation_failure(MemoryError()).kind == "out-of-memory"
    for other in (RuntimeError("shapes differ"), DataError("the level 'out of memory' is new")):
        assert memory.allocation_failure(other) is None


@pytest.fixture
def small_machine(monkeypatch):
    monkeypatch.setattr(memory, "total_bytes", lambda device: 2e8)


@pytest.mark.usefixtures("small_machine")
@pytest.mark.parametrize(
    "build",
    [
        lambda: models.LDA(10_000, 1000),
        lambda: models.MarkovMixture(1000, 10),
        lambda: models.GaussianMixture(100, 1000),
        lambda: models.GaussianMixture(100, max_components=1000),
        lambda: models.LatentClassMixture([1000] * 10, 1000),
        lambda: GibbsSampler(models.LDA(100, 10), 10_000),
        lambda: GibbsSampler(models.LDA(100, 10), 1000).fit([[0]]),
        lambda: GibbsSampler(models.LDA(2, 2)).fit([{0: 2**24}]),
        lambda: GibbsSampler(models.LDA(2, 2)).fit(torch.full((9, 2), 2**20)),
        lambda: GibbsSampler(models.BayesianLasso(3000)).fit((torch.ones(2, 3000), [0, 1])),
        lambda: GibbsSampler(models.BayesianLasso(1), 1000).fit((torch.ones(10**4, 1),) * 2),
        lambda: GibbsSampler(Blurred(), 1000).fit(torch.ones(10**5)),
    ],
)  # fmt: skip
def test_sizes_that_are_too_large_only_together_are_refused(build):
    with raises(MemoryError, "too-large"):
        build()


def test_a_run_that_no_counter_could_hold_is_refused():
    with raises(ValueError, "too-long"):
        GibbsSampler(Blurred(), progress=False).fit(torch.ones(100), 10**9, thin=10**9)
