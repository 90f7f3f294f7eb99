"""The Hungarian algorithm, for many small problems at once."""

import numpy as np

from torchsmc.kernels.compiler import interpreted_first


def assign(costs: np.ndarray) -> np.ndarray:
    """For finite `costs[problem, item, slot]`, the item in each slot at the least total cost."""
    # Where the items' cheapest slots all differ, that is the answer.
    cheapest = costs.argmin(2)
    result = cheapest.argsort(1)
    contested = (np.diff(np.sort(cheapest, 1)) == 0).any(1).nonzero()[0]
    # Index `size` is a dummy slot that holds the item being placed.
    size = costs.shape[1]
    _solve(costs, contested, result, np.empty((3, size + 1), np.int64), np.empty((3, size + 1)))
    return result


@interpreted_first(lambda costs, problems, *_: len(problems) * costs.shape[1] ** 3)
def _solve(
    costs: np.ndarray, problems: np.ndarray, result: np.ndarray, marks: np.ndarray, sums: np.ndarray
) -> None:
    holder, previous, visited = marks[0], marks[1], marks[2]
    item_price, slot_price, slack, size = sums[0], sums[1], sums[2], costs.shape[1]
    for problem in problems:
        for slot in range(size + 1):
            holder[slot], item_price[slot], slot_price[slot] = -1, 0.0, 0.0
        for item in range(size):
            holder[size], slot = item, size
            for other in range(size + 1):
                slack[other], visited[other] = np.inf, False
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
