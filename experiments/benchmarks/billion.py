"""The default fit on a billion rows that are generated as it reads them, and its memory."""

import time
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import torch

from experiments.benchmarks.contenders import peak_megabytes
from experiments.common import make_parser, report
from experiments.datasets import OUTPIC_COEFFICIENTS, simulate_outpic
from torchsmc import ParticleFilter, Posterior
from torchsmc.models import LogisticRegression

CHUNK_ROWS = 2**18


@dataclass
class Generated:
    """The same rows on every pass."""

    num_rows: int
    seed: int
    seconds: float = 0.0

    def __iter__(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        for start in range(0, self.num_rows, CHUNK_ROWS):
            before = time.process_time()
            rows = simulate_outpic(min(CHUNK_ROWS, self.num_rows - start), self.seed + start)
            self.seconds += time.process_time() - before
            yield rows


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "billion", 10**9, "rows").parse_args(argv)
    rows, at_import, start = Generated(args.size, args.seed), peak_megabytes(), time.process_time()
    truth, lines = torch.tensor(OUTPIC_COEFFICIENTS, device=args.device), []

    def note(posterior: Posterior) -> None:
        score = ((posterior.mean["beta"] - truth) / posterior.stddev["beta"]).abs().max()
        cost = time.process_time() - start - rows.seconds, peak_megabytes() - at_import
        lines.append(
            [posterior.num_rows, *cost, posterior.accesses / posterior.num_rows, float(score)]
        )

    def at_each_tenfold(posterior: Posterior) -> None:
        if args.size > posterior.num_rows >= 10 ** (7 + len(lines)):
            note(posterior)

    model = LogisticRegression(10, intercept=False).to(args.device)
    pf = ParticleFilter(model, seed=args.seed, progress=False, callbacks=[at_each_tenfold])
    note(posterior := pf.fit(rows))
    header = ["Rows", "CPU seconds", "MB beyond import", "Accesses a row", "Truth, sds away"]
    report(args.out / "table.md", header, lines)
    print(posterior, posterior.info)


if __name__ == "__main__":
    main()
