"""`torchsmc check`."""

import warnings
from argparse import Namespace
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any

from torchsmc import plots
from torchsmc.cli.arguments import load_fit, reading_options
from torchsmc.cli.output import check_output, open_output
from torchsmc.cli.page import Page
from torchsmc.errors import import_extra
from torchsmc.plots.predictions import prediction_from
from torchsmc.plots.terms import has_smooths
from torchsmc.problems import Problem
from torchsmc.regression.checking.rows import predictors
from torchsmc.regression.design import design_of
from torchsmc.regression.fit import TableFit, run_of
from torchsmc.regression.summary import outcome_name
from torchsmc.results.checks.result import (
    FALSE_ALARM_RATE,
    Check,
    as_sentence,
    blind_spots,
    columns_in,
    headline,
)
from torchsmc.results.loo.result import Loo, figures, scored
from torchsmc.tables.cells import show
from torchsmc.tables.files import TableData, list_files

# Of each kind, so that a wide table still gives a page that can be read.
_MOST_FIGURES = 6


def run(arguments: Namespace) -> None:
    if arguments.out:
        import_extra("matplotlib.figure", "plots")
    fit, files = load_fit(arguments), list(list_files(arguments.files))
    check_output(arguments.out, [arguments.fit, *files])
    options = {"progress": not arguments.quiet, **reading_options(arguments)}
    check = fit.check(arguments.files, seed=arguments.seed, **options)
    try:
        if arguments.out:
            page = _page(fit, check, _loo(fit, arguments.files, options), files)
            with open_output(arguments.out) as file:
                file.write(page.html())
    finally:  # a full disk must not cost the user the findings
        print(check)


def _loo(fit: TableFit, data: TableData, options: dict[str, Any]) -> Loo | str:
    """Or why there is none. Its warnings go in the page, and the check has the reader's."""
    try:
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            return fit.loo(data, **options)
    except ValueError as error:
        return f"There is none: {error}."


def _page(fit: TableFit, check: Check, loo: Loo | str, files: Sequence[Path]) -> Page:
    design = design_of(fit)
    page = Page(f"{design.likelihood.label.capitalize()} regression of {outcome_name(design)}")
    if design.formula:
        page.paragraph(f"Formula: {design.formula}")
    page.paragraph(f"Checked on {show(file.name for file in files)}.")
    _add_findings(page, check)
    page.heading("Warnings from the fit")
    page.warnings(map(_problem_and_remedy, run_of(fit).problems))
    if not fit.notes:
        page.paragraph("There were none.")
    _add_summary(page, fit)
    _add_simulations(page, check, bool(design.groupings))
    _add_predictions(page, fit, check)
    _add_loo(page, loo)
    return page


def _add_findings(page: Page, check: Check) -> None:
    page.heading("Findings")
    page.paragraph(headline(check))
    page.warnings((as_sentence(each.problem), as_sentence(each.remedy)) for each in check.findings)
    for note in check.notes:
        page.paragraph(as_sentence(note))
    page.paragraph(
        "The checks look for missing curves and groupings, a wrong average, a spread that changes "
        f"or is too wide, excess zeros and heavy tails. {blind_spots(check)} They fault about "
        f"{FALSE_ALARM_RATE:.0%} of right models, or fewer."
    )
    names = [each.column for each in check.findings if each.column and each.kind != "spread"]
    for name in names[:_MOST_FIGURES]:
        caption = f"Residuals by {name}. A right model keeps about 19 points in 20 within the band."
        page.figure(plots.residuals(check, name), caption)


def _add_summary(page: Page, fit: TableFit) -> None:
    page.heading("Summary")
    _, table, *footer = fit.summary().split("\n\n")
    page.preformatted(table)
    page.paragraph(" ".join(map(as_sentence, "\n".join(footer).split("\n"))))
    page.figure(plots.forest(fit), "The coefficients, each in its own units.")
    for grouping in list(design_of(fit).groupings)[:_MOST_FIGURES]:
        page.figure(plots.forest(fit, grouping.name), f"The effects of {grouping.name}.")


def _add_simulations(page: Page, check: Check, has_groups: bool) -> None:
    page.heading("Simulated against observed")
    page.figure(plots.outcomes(check), "The outcomes. The end bars hold all the rows beyond them.")
    caption = "Calibration. A right model keeps about 19 points in 20 within the band."
    if has_groups:
        caption += " On the fitted rows, small groups make the points steeper, and the quantiles "
        caption += "humped, even if the model is right."
    page.figure(plots.calibration(check), caption)


def _add_predictions(page: Page, fit: TableFit, check: Check) -> None:
    design = design_of(fit)
    numbers = [i for own in design.predictors for i in chain(*own.products, *own.others)]
    in_terms = {name for i in numbers for name in design.features[i].columns}
    names = [name for name in predictors(design) if name in in_terms]
    if names:
        page.heading("Predictions")
        page.paragraph(
            "Each other column is held at its median or its commonest level, and any group "
            "effects at zero."
            + f" These are the first {_MOST_FIGURES} of {len(names):,} columns."
            * (len(names) > _MOST_FIGURES)
        )
    for name in names[:_MOST_FIGURES]:
        page.figure(
            prediction_from(fit, columns_in(check), name), f"The prediction against {name}."
        )
    if has_smooths(design):
        page.figure(plots.smooths(fit), "What each smooth adds to its predictor.")


def _add_loo(page: Page, loo: Loo | str) -> None:
    page.heading("Leave-one-out")
    if isinstance(loo, str):
        page.paragraph(loo)
        return
    page.preformatted(figures(loo))
    page.warnings(map(_problem_and_remedy, scored(loo).problems))
    page.figure(
        plots.pareto_k(loo), "A row above the threshold sways the fit too much to be scored."
    )


def _problem_and_remedy(note: Problem) -> tuple[str, str]:
    return as_sentence(str(replace(note, remedy=""))), note.remedy and as_sentence(note.remedy)
