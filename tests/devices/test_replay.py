"""Functions as CUDA graphs. With `--device cuda` these are real ones."""

from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

from tests.devices.cases import CASES
from torchsmc.runtime import rng
from torchsmc.runtime.replay import replayed, replaying


def calls_of(function, device, given, pads=False):
    """Its results for each of the `given` arguments, and how often its Python ran."""
    runs = []
    counted = replayed(lambda *arguments: runs.append(1) or function(*arguments), pads)
    with replaying(device):
        return [counted(*arguments) for arguments in given], len(runs)


def vectors(device, lengths):
    return [(torch.full((n,), k + 1.0, device=device),) for k, n in enumerate(lengths)]


def test_results_follow_the_arguments_and_are_kept_apart(cuda):
    found, runs = calls_of(lambda x: (x.sum(), [2 * x[:1]]), cuda, vectors(cuda, [3] * 5))
    assert [(float(a), float(b)) for a, (b,) in found] == [(3 * k, 2 * k) for k in range(1, 6)]
    assert runs == 2


def test_padding_is_zeros_whatever_came_before(cuda):
    found, runs = calls_of(torch.sum, cuda, vectors(cuda, [9, 5, 128, 2, 7]), pads=True)
    assert (list(map(float, found)), runs) == ([9, 10, 384, 8, 35], 2)


def test_draws_are_those_of_plain_calls(cuda):
    def draw(x, generator):
        return x + rng.normal(x.shape, generator)

    def given(generator):
        for seed, (x,) in enumerate(vectors(cuda, [3] * 4)):
            yield x, generator if seed == 1 else generator.manual_seed(seed)

    found, runs = calls_of(draw, cuda, given(rng.make_generator(0, cuda)))
    expected = [draw(*each) for each in given(rng.make_generator(0, cuda))]
    assert all(map(torch.equal, found, expected)) and runs == 2


def test_a_function_that_waits_stays_plain(cuda):
    found, _ = calls_of(lambda x: x.sum() * float(x[0]), cuda, vectors(cuda, [1] * 4))
    assert list(map(float, found)) == [1, 4, 9, 16]


def test_a_function_whose_python_matters_stays_plain(cuda):
    factors = iter(range(1, 99))
    found, _ = calls_of(lambda x: x * next(factors), cuda, vectors(cuda, [1] * 4))
    assert list(map(float, found)) == [1, 2 * 3, 3 * 4, 4 * 5]  # the recording had the 2


def test_nothing_is_recorded_beside_another_thread(cuda):
    with ThreadPoolExecutor(1) as pool:
        pool.submit(int).result()
        assert calls_of(torch.sum, cuda, vectors(cuda, [1] * 4))[1] == 4


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "name",
    [
        "gamma",
        *(
            pytest.param(name, marks=pytest.mark.long)
            for name in CASES
            if name == "Student-t" or "groups, chains" in name or name.endswith("8, 8")
        ),
    ],
)
def test_a_fit_is_the_same_without_graphs(name, cuda, monkeypatch):
    with_graphs = CASES[name](cuda)
    monkeypatch.setenv("TORCHSMC_CUDA_GRAPHS", "0")
    without = CASES[name](cuda)
    assert all(torch.equal(draws, without.draws[k]) for k, draws in with_graphs.draws.items())
    assert with_graphs.accesses == without.accesses
