"""The evidence from chains: a bridge to the standard Gaussian of their coordinates."""

from collections.abc import Iterator

import torch
from torch import Generator, Tensor

from torchsmc.density.target import Factor
from torchsmc.rejuvenators.proposals import symmetric_noise
from torchsmc.smc.chains.curvature import NUM_CHAINS
from torchsmc.smc.chains.drawing import Draws, log_gaussian
from torchsmc.smc.chains.walking import Ensemble, placed, walk
from torchsmc.smc.evidence import PATH_LENGTHS, Bridge, anneal, bridge

# Points in each direction of an annealed bridge.
_NUM_PATHS = 4 * NUM_CHAINS


class _Standard:
    def log_prob(self, points: Tensor) -> Tensor:
        return log_gaussian(points)

    def log_prob_and_gradient(self, points: Tensor) -> tuple[Tensor, Tensor]:
        return log_gaussian(points), -points


def bridges(warmed: Ensemble, draws: Draws, generator: Generator) -> Iterator[Bridge]:
    """Estimates that cost ever more."""
    density, (count, dimension) = warmed.density, draws.positions.shape
    outward = []
    for start in range(0, count, 2 * _NUM_PATHS):
        points = symmetric_noise((min(2 * _NUM_PATHS, count - start), dimension), generator)
        outward.append(density.log_prob(points) - log_gaussian(points))
    yield _even_bridge(torch.cat(outward), draws.log_ratios, draws.time)

    def move(blend: Factor, points: Tensor) -> Tensor:
        return walk(blend, placed(blend, points), warmed.pace, generator)[0].position.T

    own = density.points(draws.positions[:: -(-count // _NUM_PATHS)])
    for length in PATH_LENGTHS:
        fresh = symmetric_noise(own.shape, generator)
        away, back = anneal(_Standard(), density, fresh, own, length, move)
        yield _even_bridge(away, back, max(draws.time * len(own) / count, 1.0))


def _even_bridge(outward: Tensor, inward: Tensor, time: float) -> Bridge:
    return bridge(outward, inward, torch.full_like(inward, 1 / len(inward)), time)
