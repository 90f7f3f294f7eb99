"""The fused logistic kernel against tiled `logsigmoid` in torch, at 1,000 particles."""

from collections.abc import Sequence

import torch
from torch.nn.functional import logsigmoid

from experiments.common import make_parser, report, timed
from torchsmc.core.evaluation import log_likelihood
from torchsmc.models import LogisticRegression

NUM_PARTICLES = 1000


def tiled_torch(beta: torch.Tensor, signed: torch.Tensor, tile_rows: int) -> torch.Tensor:
    """The peer gets its rows signed in advance, sums tiles in float32, and picks its best tile."""
    total = torch.zeros(len(beta), dtype=torch.float64, device=beta.device)
    for tile in signed.split(tile_rows):
        total += logsigmoid(beta @ tile.T).sum(1)
    return total


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "logistic_kernel", 200_000, "rows").parse_args(argv)
    generator, lines = torch.Generator().manual_seed(args.seed), []
    powers = range(6, 11) if args.device.type == "cpu" else range(12, 17)
    for dimension in (10, 31, 100):
        x = torch.randn(args.size, dimension, generator=generator)
        y = torch.randint(2, (args.size,), generator=generator).float()
        beta = torch.randn(NUM_PARTICLES, dimension, generator=generator) / dimension**0.5
        x, y, beta = (each.to(args.device) for each in (x, y, beta))
        signed = x * (2 * y - 1)[:, None]
        model = LogisticRegression(dimension, intercept=False).to(args.device)
        fused = [timed(log_likelihood, model, {"beta": beta}, (x, y)) for _ in range(5)]
        peer = [timed(tiled_torch, beta, signed, 2**k) for k in powers for _ in range(2)]
        torch.testing.assert_close(fused[0][0], peer[0][0], rtol=1e-6, atol=0)
        ours, theirs = (min(seconds for _, seconds in runs) for runs in (fused, peer))
        billions = NUM_PARTICLES * args.size / 1e9
        lines.append([dimension, billions / ours, billions / theirs, theirs / ours])
    report(args.out / "table.md", ["d", "Fused, 1e9/s", "Torch, 1e9/s", "Ratio"], lines)


if __name__ == "__main__":
    main()
