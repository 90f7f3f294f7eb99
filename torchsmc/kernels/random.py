"""Random draws inside compiled kernels, from a state that the caller holds and can save.

The bits are SplitMix64 (Steele, Lea and Flood, 2014). The state is an array of one int64, so it
goes into a checkpoint as a tensor. Give each thread its own.
"""

import math

import numpy as np

from torchsmc.kernels.compiler import subroutine

_STEP = np.uint64(0x9E3779B97F4A7C15)
_TAIL = 3.6541528853610088  # where the lowest of the ziggurat's 256 layers ends


@subroutine(forceinline=True)
def scramble(value: np.uint64) -> np.uint64:
    value = (value ^ (value >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    value = (value ^ (value >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return value ^ (value >> np.uint64(31))


@subroutine
def make_state(seed: int, stream: int) -> np.ndarray:
    """A state for a seed in [0, 2^63). Different streams are independent."""
    state = np.empty(1, np.int64)
    state[0] = np.int64(scramble(scramble(np.uint64(seed) + _STEP) + np.uint64(stream)))
    return state


@subroutine
def bits(state: np.ndarray) -> np.uint64:
    counter = np.uint64(state[0]) + _STEP
    state[0] = np.int64(counter)
    return scramble(counter)


@subroutine
def _to_unit(word: np.uint64) -> float:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@subroutine
def uniform(state: np.ndarray) -> float:
    """Strictly between 0 and 1."""
    return _to_unit(bits(state))


def _layer_edges() -> np.ndarray:
    height = math.exp(-(_TAIL**2) / 2)
    area = _TAIL * height + math.sqrt(math.pi / 2) * math.erfc(_TAIL / math.sqrt(2))
    edges = [area / height, _TAIL]
    for _ in range(254):
        edges.append(math.sqrt(-2 * math.log(area / edges[-1] + math.exp(-(edges[-1] ** 2) / 2))))
    return np.array([*edges, 0.0])


_EDGES = _layer_edges()
_HEIGHTS = np.exp(-(_EDGES**2) / 2)


@subroutine
def normal_tail(state: np.ndarray, lower: float) -> float:
    """How far a standard normal above `lower` ≥ 0 exceeds it (Robert, 1995)."""
    gap = 2 / (lower + math.hypot(lower, 2.0))  # the best rate, less `lower`
    while True:
        excess = -math.log(uniform(state)) / (lower + gap)
        if not uniform(state) > math.exp(-((excess - gap) ** 2) / 2):  # NaN also ends it
            return excess


@subroutine
def normal(state: np.ndarray) -> float:
    """A standard normal, by the ziggurat of Marsaglia and Tsang (2000)."""
    while True:
        word = bits(state)
        layer = word & np.uint64(255)
        value = (2 * _to_unit(word) - 1) * _EDGES[layer]
        above = layer + np.uint64(1)
        if abs(value) < _EDGES[above]:
            return value
        if layer == 0:
            return math.copysign(_TAIL + normal_tail(state, _TAIL), value)
        height = _HEIGHTS[layer] + uniform(state) * (_HEIGHTS[above] - _HEIGHTS[layer])
        if height < math.exp(-value * value / 2):
            return value


@subroutine
def gamma(state: np.ndarray, shape: float) -> float:
    """Gamma(shape, 1), by Marsaglia and Tsang (2000). Tiny shapes underflow: use `log_gamma`."""
    scale = (shape + 1 if shape < 1 else shape) - 1 / 3
    step = 1 / math.sqrt(9 * scale)
    while True:
        noise = normal(state)
        cube = (1 + step * noise) ** 3
        if cube <= 0:
            continue
        point = uniform(state)
        if point < 1 - 0.0331 * noise**4:
            break
        if not math.log(point) > noise**2 / 2 + scale * (1 - cube + math.log(cube)):
            break
    if shape < 1:
        cube *= math.exp(math.log(uniform(state)) / shape)
    return scale * cube


@subroutine
def log_gamma(state: np.ndarray, shape: float) -> float:
    """The log of a Gamma(shape, 1) draw, finite however small the shape."""
    if not shape < 1:
        return math.log(gamma(state, shape))
    while True:  # Ahrens and Dieter's (1974) GS, which for a small shape is one logarithm
        point, height = (1 + shape / math.e) * uniform(state), uniform(state)
        if point <= 1:
            log_value = math.log(point) / shape
            if (log_value < -4 and height < 0.98) or height <= math.exp(-math.exp(log_value)):
                return log_value
        else:
            value = -math.log((1 + shape / math.e - point) / shape)
            if height <= value ** (shape - 1):
                return math.log(value)


@subroutine
def dirichlet(state: np.ndarray, concentration: np.ndarray, out: np.ndarray) -> None:
    """Fill `out`, which may be `concentration` itself, with a draw whose entries are positive."""
    largest = -math.inf
    for index in range(len(out)):
        out[index] = log_gamma(state, concentration[index])
        largest = max(largest, out[index])
    total = 0.0
    for index in range(len(out)):
        out[index] = math.exp(max(out[index] - largest, -690.0))  # subnormal numbers are slow
        total += out[index]
    for index in range(len(out)):
        out[index] /= total


@subroutine
def categorical(state: np.ndarray, weights: np.ndarray, size: int) -> int:
    """An index below `size`, in proportion to unnormalised `weights`."""
    total = 0.0
    for index in range(size):
        total += weights[index]
    point = uniform(state) * total
    chosen, running = 0, 0.0
    for index in range(size - 1):
        running += weights[index]
        chosen += running <= point
    return chosen
