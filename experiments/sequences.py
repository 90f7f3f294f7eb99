"""Simulated sequences for the papers' mixture of two Markov chains, and the msnbc clickstream."""

import gzip
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import torch

NUM_STATES, SHORTEST, LONGEST = 4, 5, 20
_CHUNK = 2**17


def draw_truth(seed: int) -> dict[str, np.ndarray]:
    """The papers do not print their matrices, so these come from the papers' uniform prior."""
    random = np.random.default_rng(seed)
    transitions = random.dirichlet(np.ones(NUM_STATES), (2, NUM_STATES))
    return {"weights": np.array([0.4, 0.6]), "transitions": transitions}


def simulate(truth: dict[str, np.ndarray], num_rows: int, seed: int) -> Iterator[np.ndarray]:
    """Chunks of int8 sequences with uniform lengths and first states, padded with -1."""
    random = np.random.default_rng([seed, 1])
    num_states = truth["transitions"].shape[-1]
    edges = truth["transitions"].cumsum(-1).reshape(-1, num_states).T[:-1].astype(np.float32)
    for start in range(0, num_rows, _CHUNK):
        count = min(_CHUNK, num_rows - start)
        offsets = random.choice(len(truth["weights"]), count, p=truth["weights"]) * num_states
        states = np.zeros((LONGEST, count), np.int8)
        states[0] = random.integers(num_states, size=count)
        for step in range(1, LONGEST):
            lines, points = offsets + states[step - 1], random.random(count, np.float32)
            for edge in edges:
                states[step] += points >= edge[lines]
        states[np.arange(LONGEST)[:, None] >= random.integers(SHORTEST, LONGEST + 1, count)] = -1
        yield np.ascontiguousarray(states.T)


def write_simulated(path: Path, truth: dict[str, np.ndarray], num_rows: int, seed: int) -> None:
    header = {"descr": "|i1", "fortran_order": False, "shape": (num_rows, LONGEST)}
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, header)
        for chunk in simulate(truth, num_rows, seed):
            chunk.tofile(file)


def load_msnbc(folder: Path, num_rows: int) -> tuple[list[list[int]], list[str]]:
    """The first visits, as page kinds from 0, and the names of those kinds."""
    with gzip.open(folder / "msnbc990928.seq.gz", "rt") as file:
        header = [next(file) for _ in range(7)]
        lines = zip(range(num_rows), file, strict=False)
        visits = [[int(page) - 1 for page in line.split()] for _, line in lines]
    return visits, header[2].split()


def pad_by_length(sequences: list[list[int]]) -> list[torch.Tensor]:
    """One batch for each power of two, so that padding at most doubles the size."""
    groups: dict[int, list[list[int]]] = {}
    for sequence in sequences:
        width = 1 << max(len(sequence) - 1, 0).bit_length()
        groups.setdefault(width, []).append(sequence + [-1] * (width - len(sequence)))
    return [torch.from_numpy(np.array(groups[width], np.int8)) for width in sorted(groups)]
