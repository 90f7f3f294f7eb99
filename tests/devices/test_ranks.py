"""Ranks on a real GPU. NCCL takes one rank to a GPU, so two share theirs through gloo."""

import os
import sys
from pathlib import Path

import pytest
import torch

import torchsmc
from tests.ranks.cases import QUIET, SHARED, table
from tests.ranks.launching import fork_rank, launch, loopback_environment, outcome
from tests.support import Z

FORMULAS = {"plain": "bought ~ x + town", "groups": "bought ~ x + (1 | shop)"}


def moments(formula, rows, **options):
    posterior = torchsmc.regress(formula, rows, **QUIET, **options).named
    parts = [torch.stack(list(each.values())) for each in (posterior.mean, posterior.mcse)]
    return parts[0].device.type, *(each.cpu() for each in parts)


def on_a_rank(formula):
    def case(folder, rank):
        size = int(os.environ["WORLD_SIZE"])
        if size > 1 and not torch.distributed.is_initialized():
            torch.distributed.init_process_group("gloo")
        return moments(formula, table()[rank::size], device="cuda", **SHARED)

    return case


@pytest.mark.parametrize("size", [1, 2])
def test_ranks_on_a_gpu_agree_with_one_process_on_the_cpu(size, device, tmp_path):
    if device.type != "cuda":
        pytest.skip("needs --device cuda")
    launch("tests.devices.test_ranks", tmp_path, loopback_environment() | {"WORLD_SIZE": str(size)})
    for name, formula in FORMULAS.items():
        _, expected, known_to = moments(formula, table())
        for rank in range(size):
            where, mean, error = outcome(tmp_path, name, rank)
            assert where == "cuda" and ((mean - expected).abs() < Z * error.hypot(known_to)).all()


if __name__ == "__main__":
    cases = {name: on_a_rank(formula) for name, formula in FORMULAS.items()}
    size = int(os.environ["WORLD_SIZE"])
    children = [fork_rank(rank, size, cases, Path(sys.argv[1])) for rank in range(size)]
    sys.exit(any([os.waitpid(child, 0)[1] for child in children]))  # noqa: C419
