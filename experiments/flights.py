"""The demo: which flights out of New York in 2013 arrived over 15 minutes late."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

import torchsmc
from experiments.common import make_parser, timed
from experiments.datasets import flights_frame

FORMULA = "arr_delay > 15 ~ bs(hour, df=5) + distance + origin + carrier + C(month)"


def main(argv: Sequence[str] | None = None) -> None:
    args = make_parser(__doc__, "flights", 327_346, "rows").parse_args(argv)
    flights = flights_frame()
    flights = flights.iloc[np.linspace(0, len(flights) - 1, min(args.size, len(flights))).round()]

    print(f"torchsmc.regress({FORMULA!r}, flights)\n")
    options = {"seed": args.seed, "device": args.device, "log_dir": args.out}
    fit, seconds = timed(torchsmc.regress, FORMULA, flights, **options)
    print(fit.summary())

    trips = pd.DataFrame({"hour": [6, 13, 20], "distance": 2475, "origin": "JFK", "carrier": "B6"})
    trips["month"] = 7
    lower, upper = fit.predict_interval(trips, 0.9, of="mean")
    chances = {"late": fit.predict(trips).numpy(), "lower": lower.numpy(), "upper": upper.numpy()}
    print("\nThe chance of being late, with its 90% interval:\n")
    print(trips.assign(**chances).round(3).to_string(index=False))
    print(f"\nThe fit took {seconds:.1f} s. See its run with: tensorboard --logdir {args.out}")


if __name__ == "__main__":
    main()
