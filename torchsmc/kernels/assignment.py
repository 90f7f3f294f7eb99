"""The Hungarian algorithm, for many small problems at once."""

import numpy as np

from torchsmc.kernels.compiler import kernel


@kernel
def assign(costs: np.ndarray) -> np.ndarray:
    """For finite `costs[problem, item, slot]`, the item in each slot at the least total cost."""
    num_problems, size, _ = costs.shape
    result = np.empty((num_problems, size), np.int64)
    # Index `size` is a dummy slot that holds the item being placed.
    holder, previous = np.empty(size + 1, np.int64), np.empty(size + 1, np.int64)
    item_price, slot_price, slack = np.empty(size), np.empty(size + 1), np.empty(size)
    visited = np.empty(size + 1, np.bool_)
    for problem in range(num_problems):
        holder[:], item_price[:], slot_price[:] = -1, 0.0, 0.0
        for item in range(size):
            holder[size], slot = item, size
            slack[:], visited[:] = np.inf, False
            while holder[slot] >= 0:
                visited[slot] = True
                moving, step, nearest = holder[slot], np.inf, -1
                for other in range(size):
                    if not visited[other]:
                        gap = costs[problem, moving, other] - item_price[moving] - slot_price[other]
                        if gap < slack[other]:
                            slack[other], previous[other] = gap, slot
                        if slack[other] < step:
                            step, nearest = slack[other], other
                for other in range(size + 1):
                    if visited[other]:
                        item_price[holder[other]] += step
                        slot_price[other] -= step
                    else:
                        slack[other] -= step
                slot = nearest
            while slot != size:
                holder[slot] = holder[previous[slot]]
                slot = previous[slot]
        for slot in range(size):
            result[problem, slot] = holder[slot]
    return result
