"""`torchsmc fit`."""

from argparse import Namespace
from contextlib import closing

from torchsmc.cli.arguments import check_output, reading_options
from torchsmc.cli.report import save_and_print
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.fit import TableFit
from torchsmc.runtime.devices import resolve_device
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    device, inputs = resolve_device(arguments.device), list(list_files(arguments.files))
    if arguments.updatable and not arguments.out:
        raise ValueError("--updatable is about the saved fit, so it needs --out")
    check_output(arguments.checkpoint, inputs)
    check_output(arguments.out, [*inputs, *filter(None, [arguments.checkpoint])])
    table = TableDataset(
        arguments.files,
        arguments.target,
        features=arguments.features,
        formula=arguments.formula,
        weights=arguments.weights,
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
            priors=dict(arguments.prior),
            device=device,
            num_particles=arguments.particles,
            seed=arguments.seed,
            log_dir=arguments.log_dir,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
        )
    save_and_print(result, arguments.out, arguments.updatable, arguments.json)
