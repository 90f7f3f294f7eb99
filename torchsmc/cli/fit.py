"""`torchsmc fit`."""

import json
import math
from argparse import Namespace
from contextlib import closing

from torchsmc.cli.arguments import check_output, reading_options
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.fit import TableFit
from torchsmc.runtime.devices import resolve_device
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    device, inputs = resolve_device(arguments.device), list(list_files(arguments.files))
    check_output(arguments.checkpoint, inputs)
    check_output(arguments.out, [*inputs, *filter(None, [arguments.checkpoint])])
    table = TableDataset(
        arguments.files,
        arguments.target,
        features=arguments.features,
        exclude=arguments.exclude,
        categorical=arguments.categorical,
        family=arguments.family,
        positive=arguments.positive,
        max_levels=arguments.max_levels,
        max_columns=arguments.max_columns,
        cache=arguments.cache,
        progress=not arguments.quiet,
        **reading_options(arguments),
    )
    with closing(table):
        result = TableFit.fit(
            table,
            prior_scale=arguments.prior_scale,
            device=device,
            num_particles=arguments.particles,
            seed=arguments.seed,
            log_dir=arguments.log_dir,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
        )
    try:
        if arguments.out:
            result.save(arguments.out)
    finally:  # a full disk must not cost the user the result
        print(_as_json(result) if arguments.json else result.summary())


def _as_json(result: TableFit) -> str:
    posterior, design = result.posterior, result._design
    report = {
        "rows": posterior.num_rows,
        "log_evidence": result.log_evidence if math.isfinite(result.log_evidence) else None,
        "coefficients": result.coefficients,
        "dropped": result.num_dropped,
        "family": design.family,
        "target": design.target.name,
        "positive": design.positive,
        "references": design.references(),
        "ess": posterior.ess,
        "exact": posterior.exact,
        "accesses": posterior.accesses,
        "notes": result.notes,
    }
    return json.dumps(report, indent=2, allow_nan=False)
