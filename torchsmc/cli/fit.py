"""`torchsmc fit`."""

from argparse import Namespace
from contextlib import closing

from torchsmc.cli.arguments import check_output, reading_options
from torchsmc.cli.report import save_and_print
from torchsmc.errors import ArgumentError
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.design import design_of
from torchsmc.regression.fit import TableFit
from torchsmc.regression.samplers import choose_sampler, groupings_for_chains, no_updates
from torchsmc.regression.summary import terms_of_logs
from torchsmc.results.predictive import tails_of
from torchsmc.runtime.devices import resolve_device
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.files import list_files


def run(arguments: Namespace) -> None:
    device, inputs = resolve_device(arguments.device), list(list_files(arguments.files))
    if arguments.updatable and not arguments.out:
        raise _not_updatable("it is about the saved fit, so it needs --out")
    if arguments.updatable and arguments.prior_only:
        raise _not_updatable("a fit of the prior alone cannot be updated")
    shown = arguments.interval, arguments.exponentiate
    tails_of(arguments.interval)
    flags = {"num_particles": "particles", "num_chains": "chains", "num_draws": "draws"}
    sizes = {k: n for k, flag in flags.items() if (n := getattr(arguments, flag)) is not None}
    groupings = groupings_for_chains(arguments.formula, arguments.family, dict(arguments.prior))
    sampler = choose_sampler(arguments.sampler, groupings, sizes)
    if arguments.updatable and sampler is not ParticleFilter:
        raise _not_updatable(no_updates())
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
        link=arguments.link,
        positive=arguments.positive,
        max_levels=arguments.max_levels,
        max_columns=arguments.max_columns,
        cache=arguments.cache,
        progress=not arguments.quiet,
        **reading_options(arguments),
    )
    with closing(table):
        if arguments.exponentiate:  # before the fit, so that a refusal cannot cost it
            terms_of_logs(design_of(table))
        result = TableFit.fit(
            table,
            prior_scale=arguments.prior_scale,
            priors=dict(arguments.prior),
            sampler=arguments.sampler,
            prior_only=arguments.prior_only,
            device=device,
            seed=arguments.seed,
            log_dir=arguments.log_dir,
            checkpoint=arguments.checkpoint,
            progress=not arguments.quiet,
            **sizes,
        )
    save_and_print(result, arguments.out, arguments.updatable, arguments.json, *shown)


def _not_updatable(reason: object) -> ArgumentError:
    cause = f"leave out --updatable: {reason}"
    return ArgumentError(cause, kind="conflict", parameter="updatable")
