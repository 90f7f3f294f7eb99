"""Drawing every row's component for a whole cloud: the twin of `linear.sampled_sums`."""

import numpy as np
import torch
from torch import Tensor

from torchsmc.kernels import random
from torchsmc.kernels.compiler import FAST_MATH, kernel, thread_map
from torchsmc.kernels.simd import WIDTH, exp2_negative, load, splat, store, where_less

_BLOCK = 64  # rows that go through each stage together, within the first-level cache
_GROUP = 64  # particles in one thread's task; not sensitive
_LOG2_E = 1.4426950408889634


@kernel(fastmath=FAST_MATH)
def _add_sampled(
    table: np.ndarray, features: np.ndarray, blocks: np.ndarray, state: np.ndarray, sums: np.ndarray
) -> None:
    """`blocks` is `features` again, padded and laid out as `[blocks, features, rows]`."""
    num_particles, num_components, width = table.shape
    joints, largest = np.empty((num_components, _BLOCK)), np.empty(_BLOCK)
    shares = np.empty((num_components, _BLOCK), np.float32)
    points = np.empty(_BLOCK, np.float32)
    for block in range(len(blocks)):
        for particle in range(num_particles):
            for row in range(_BLOCK):
                largest[row] = -1e300
            for k in range(num_components):
                for row in range(_BLOCK):
                    joints[k, row] = 0.0
                for feature in range(width):
                    factor = table[particle, k, feature]
                    for row in range(_BLOCK):
                        joints[k, row] += factor * blocks[block, feature, row]
                for row in range(_BLOCK):
                    largest[row] = joints[k, row] if joints[k, row] > largest[row] else largest[row]
            for k in range(num_components):
                for row in range(_BLOCK):
                    shares[k, row] = (largest[row] - joints[k, row]) * _LOG2_E
            for row in range(_BLOCK):
                points[row] = random.uniform(state) * (1 - 2.0**-23)
            for lane in range(0, _BLOCK, WIDTH):
                total, chosen = splat(0.0), splat(0.0)
                for at in range(lane, num_components * _BLOCK, _BLOCK):
                    total = total + exp2_negative(load(shares, at))
                    store(shares, at, total)
                point = load(points, lane) * total
                for at in range(lane, (num_components - 1) * _BLOCK, _BLOCK):
                    chosen = where_less(load(shares, at), point, chosen + splat(1.0), chosen)
                store(points, lane, chosen)
            for row in range(min(_BLOCK, len(features) - block * _BLOCK)):
                label = np.uint64(points[row])
                for feature in range(width):
                    sums[particle, label, feature] += features[block * _BLOCK + row, feature]


def add_sampled(table: Tensor, features: Tensor, seed: int, sums: Tensor) -> None:
    padded = torch.nn.functional.pad(features, (0, 0, 0, -len(features) % _BLOCK))
    blocks = padded.unflatten(0, (-1, _BLOCK)).mT.contiguous().numpy()
    tables, rows, totals = table.contiguous().numpy(), features.contiguous().numpy(), sums.numpy()

    def add(start: int) -> None:
        group = slice(start, start + _GROUP)
        _add_sampled(tables[group], rows, blocks, random.make_state(seed, start), totals[group])

    thread_map(add, range(0, len(table), _GROUP))
