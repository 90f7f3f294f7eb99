"""The flags, and how errors are shown. Only a subcommand imports torch, so `--help` is instant."""

import argparse
import csv
import io
import os
import re
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, NoReturn

import torchsmc
from torchsmc.cli.flags import as_flag
from torchsmc.errors import Reported
from torchsmc.families import LINKS, family_name
from torchsmc.families import names as family_names
from torchsmc.problems import spelling_options
from torchsmc.tables.options import (
    DATE_ORDERS,
    MAX_COLUMNS,
    MAX_LEVELS,
    PRIOR_SCALE,
    SAMPLERS,
)
from torchsmc.tables.output import printable

_FILES_HELP = "CSV, TSV, Parquet or .xlsx files, folders or patterns; text may be compressed"
_FIT_HELP = "what `torchsmc fit --out` wrote"
_OF_HELP = "outcome, mean, or a parameter of the family such as sigma"
_INTERVAL: dict[str, Any] = {"type": float, "default": 0.95, "metavar": "P"}
_INTERVAL["help"] = "the share between the lower and upper ends (default: %(default)g)"


def main(argv: Sequence[str] | None = None) -> int:
    """Returns 0, or 1 if the files or the fit failed. Bad flags exit with 2."""
    arguments = _make_parser().parse_args(
        _join_negative_values(sys.argv[1:] if argv is None else argv)
    )
    try:
        with _as_a_command(arguments.command):
            import_module(f"torchsmc.cli.{arguments.command.replace('-', '_')}").run(arguments)
            sys.stdout.flush()
    except BrokenPipeError:  # the reader has left, as `head` does
        _drop_output()
        return 141
    except KeyboardInterrupt:
        _say("interrupted")
        return 130
    except Exception as error:
        if (message := _describe(error)) is None:
            raise
        _say(f"error: {message}")
        try:
            sys.stdout.flush()
        except OSError:
            _drop_output()
        return 1
    return 0


def _describe(error: Exception) -> str | None:
    """None for a fault of ours, whose traceback someone will need."""
    # Without torch, as when it was too large to load, there is no asking it.
    memory = import_module("torchsmc.runtime.memory") if "torch" in sys.modules else None
    if memory and (problem := memory.allocation_failure(error)):
        return str(problem)
    if isinstance(error, OSError) and error.filename is not None and error.strerror:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, Reported | OSError | ValueError | ImportError | MemoryError):
        return str(error) or "out of memory"
    return None


def _drop_output() -> None:
    """Python would try to flush it again on exit, and print a second error."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


def _say(message: str) -> None:
    kind, colon, text = message.partition(": ")
    for line in text.split("\n"):
        print(f"torchsmc: {kind}{colon}{printable(line)}", file=sys.stderr)


@contextmanager
def _as_a_command(command: str) -> Iterator[None]:
    """Warnings are plain lines, any name can be printed, and SIGTERM removes scratch files."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    is_main = threading.current_thread() is threading.main_thread()
    before = signal.signal(signal.SIGTERM, lambda *_: sys.exit(143)) if is_main else None
    try:
        with warnings.catch_warnings(), spelling_options(partial(as_flag, command=command)):
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = lambda message, *_, **__: _say(f"warning: {message}")
            yield
    finally:
        if before is not None:
            signal.signal(signal.SIGTERM, before)


class _FlagParser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {printable(message)}\nSee {self.prog} --help.\n")


def _names(text: str) -> list[str]:
    """Split on commas. A name with a comma in it goes in double quotes."""
    line = text.replace("\n", " ").replace("\r", " ")
    return [name for name in next(csv.reader([line], skipinitialspace=True), []) if name.strip()]


def _join_negative_values(arguments: Sequence[str]) -> list[str]:
    """argparse would take the value in `--missing -999.9,-99` for another flag."""
    joined: list[str] = []
    for argument in arguments:
        if joined[-1:] in (["--missing"], ["--not-missing"]) and re.match("-[^-]", argument):
            joined[-1] += f"={argument}"
        else:
            joined.append(argument)
    return joined


def _prior(text: str) -> tuple[str, str]:
    if not (found := re.fullmatch(r"(.+)[=~]([^=~]+)", text, re.DOTALL)):
        raise argparse.ArgumentTypeError("write it as 'age=normal(0, 0.1)'")
    return found[1].strip(), found[2]


def _delimiter(text: str) -> str:
    return {"tab": "\t", "\\t": "\t", "space": " "}.get(text, text)


def _make_parser() -> argparse.ArgumentParser:
    parser = _FlagParser(prog="torchsmc", description="Bayesian regression on large tables.")
    parser.add_argument("--version", action="version", version=f"torchsmc {torchsmc.__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    names: dict[str, Any] = {"type": _names, "action": "extend", "metavar": "A,B"}

    about = "fit a regression and print its coefficients"
    fit = commands.add_parser("fit", help=about, description=about)
    fit.add_argument("files", nargs="+", metavar="FILE", help=_FILES_HELP)
    model = fit.add_argument_group("the model")
    add = model.add_mutually_exclusive_group(required=True).add_argument
    add("--formula", metavar="TEXT", help="such as 'y ~ log(x) * g + (1 | shop)'")
    add("--target", metavar="COL", help="the column to predict: short for 'COL ~ .'")
    add = model.add_argument
    add("--features", **names, help="the columns to predict it from (default: all others)")
    add("--exclude", **names, default=[], help="columns to leave out")
    add("--categorical", **names, default=[], help="columns of numbers that are codes")
    add("--family", type=family_name, choices=family_names(), metavar="NAME",
        help=f"{', '.join(family_names())} (default: from the target)")  # fmt: skip
    add("--link", choices=LINKS, metavar="NAME",
        help="probit or cloglog for a chance or a share, or log for a linear fit")  # fmt: skip
    add("--positive", metavar="VALUE", help="the value of the target that counts as 1")
    add("--weights", metavar="COL", help="how often each row counts, or a proportion's trials")
    add("--time", metavar="COL", help="orders the rows, for a formula with level(), trend(), "
        "season(period) or arma(p, q)")  # fmt: skip
    add("--series", metavar="COL", help="with --time, parts the rows into series")
    add("--prior", type=_prior, action="append", default=[], metavar="TERM=DIST",
        help="in the table's units, such as 'age=normal(0, 0.1)'; may be repeated")  # fmt: skip
    add("--prior-scale", type=float, default=PRIOR_SCALE, metavar="SD",
        help="prior sd of standardised coefficients (default: %(default)g)")  # fmt: skip
    add("--prior-only", action="store_true", help="fit nothing, and draw from the priors")
    add("--max-levels", type=int, default=MAX_LEVELS, metavar="N",
        help="most levels in a column (default: %(default)s)")  # fmt: skip
    add("--max-columns", type=int, default=MAX_COLUMNS, metavar="N",
        help="most coefficients, with dummies (default: %(default)s)")  # fmt: skip
    add = fit.add_argument_group("the run").add_argument
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    add("--sampler", choices=SAMPLERS, help="with group terms, gibbs by default; filter takes one "
        "such term, and gives the evidence, streaming and updates")  # fmt: skip
    add("--particles", type=int, metavar="N", help="of the filter (default: 1000)")
    add("--chains", type=int, metavar="N", help="of gibbs (default: chosen for the rows)")
    add("--draws", type=int, metavar="N",
        help="for each chain (default: until the ESS is 400 and R-hat under 1.01)")  # fmt: skip
    add("--cache", type=Path, metavar="DIR", help="keep the converted rows for later runs")
    add("--checkpoint", type=Path, metavar="PATH", help="save progress here, and resume from it")
    add("--distributed", action="store_true",
        help="under torchrun: each rank reads its share, and rank 0 prints and saves")  # fmt: skip
    add("--timeout", type=float, metavar="SECONDS", help="to wait for another rank (default: 300)")
    add("--out", type=Path, metavar="PATH", help="save the fit, for `torchsmc predict`")
    add("--updatable", action="store_true",
        help="also save what `torchsmc update` needs, which includes some rows")  # fmt: skip

    about = "absorb new rows into a saved fit, without the old ones; the result may be approximate"
    update = commands.add_parser("update", help=about, description=about)
    update.add_argument("fit", type=Path, metavar="FIT", help="from `fit --out FIT --updatable`")
    update.add_argument("--discount", type=float, default=1.0, metavar="SHARE",
        help="first count the earlier rows by this share, above 0 and up to 1")  # fmt: skip
    about = "make an updated fit exact again, by a pass over its first rows and all the later ones"
    verify = commands.add_parser("verify", help=about, description=about)
    verify.add_argument("fit", type=Path, metavar="FIT", help="what `torchsmc update` wrote")
    for command in (update, verify):
        command.add_argument("files", nargs="+", metavar="FILE", help=_FILES_HELP)
        command.add_argument("--out", type=Path, metavar="PATH", help="save here, and not over FIT")
    for command in (fit, update, verify):
        command.add_argument("--log-dir", type=Path, metavar="DIR", help="write a TensorBoard run")
        command.add_argument("--json", action="store_true", help="print JSON in place of the table")

    about = "print a saved fit's coefficients"
    summary = commands.add_parser("summary", help=about, description=about)
    summary.add_argument("fit", type=Path, metavar="FIT", help=_FIT_HELP)
    summary.add_argument("--json", action="store_true", help="print JSON in place of the table")
    summary.set_defaults(device="cpu")
    for command in (fit, summary):
        command.add_argument("--interval", **_INTERVAL)
        command.add_argument("--exponentiate", action="store_true",
            help="show ratios, where coefficients are logs of rates, amounts or odds")  # fmt: skip

    about = "print the effects of each level of a saved fit's grouping, as CSV"
    effects = commands.add_parser("effects", help=about, description=about)
    effects.add_argument("fit", type=Path, metavar="FIT", help=_FIT_HELP)
    effects.add_argument("group", metavar="GROUP", help="as in the formula: g for (1 | g)")
    effects.add_argument("--out", type=Path, metavar="PATH", help="write the CSV here")
    effects.set_defaults(device="cpu")
    questions = _add_questions(commands.add_parser, names)

    about = "print each term's path through a table, for a fit with --time, as CSV"
    components = commands.add_parser("components", help=about, description=about)
    add = components.add_argument
    add("fit", type=Path, metavar="FIT", help=_FIT_HELP)
    add("files", nargs="+", metavar="FILE", help=_FILES_HELP)
    add("--out", type=Path, metavar="PATH", help="write the CSV here")
    add("--plot", type=Path, metavar="PATH", help="also draw them, as a .png, .svg or .pdf")
    add("--series", metavar="LABEL", help="the one to draw (default: the first)")

    about = "rank saved fits by leave-one-out, or with --time one step ahead, on their rows"
    usage = (
        "%(prog)s [options] FIT FIT... FILE\n       %(prog)s [options] FIT FIT... --data FILE..."
    )
    compare = commands.add_parser("compare", help=about, description=about, usage=usage)
    add = compare.add_argument
    add("paths", nargs="+", metavar="FIT", help="from `torchsmc fit --out`; the rows' file is last")
    add("--data", nargs="+", metavar="FILE", help=f"in place of that last file: {_FILES_HELP}")
    add("--json", action="store_true", help="print JSON in place of the table")

    about = "say what is wrong with a saved fit's model, and write a report with plots"
    check = commands.add_parser("check", help=about, description=about)
    add = check.add_argument
    add("fit", type=Path, metavar="FIT", help=_FIT_HELP)
    add("files", nargs="+", metavar="FILE", help=_FILES_HELP)
    add("--out", type=Path, metavar="PATH", help="write the report here, as one HTML page")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")

    for command in (fit, update, verify, *questions, components, compare, check):
        command.add_argument("--device", default="cpu", metavar="D", help="cpu, cuda or cuda:N")
        command.add_argument("--quiet", action="store_true", help="show no progress")
        add = command.add_argument_group("reading (found from each file by default)").add_argument
        add("--delimiter", type=_delimiter, metavar="CHAR", help="one character, tab or space")
        add("--encoding", metavar="NAME", help="such as cp1251 or shift_jis")
        add("--decimal", choices=(".", ","), metavar="MARK", help="the decimal mark: . or ,")
        add("--date-order", choices=DATE_ORDERS, help="for dates like 01/02/03")
        add("--sheet", metavar="NAME", help="of a workbook")
        add("--no-header", dest="header", action="store_false",
            help="the first line is a row; the columns are c1, c2, ...")  # fmt: skip
        add("--names", **names, default=[], help="the names of all the columns, in order")
        add("--missing", **names, default=[],
            help="more values that mean missing: -200, or COL=0 for one column")  # fmt: skip
        add("--not-missing", **names, default=[], help="values that are real, such as NA")
        add("--skip-bad-rows", action="store_true",
            help="count and leave out rows that would stop the run")  # fmt: skip
    return parser


def _add_questions(
    add_parser: Callable[..., _FlagParser], names: dict[str, Any]
) -> list[_FlagParser]:
    """The subcommands that ask a saved fit about the rows of a table."""
    abouts = {
        "predict": "print a saved fit's prediction for each row of a table, as CSV",
        "simulate": "print draws of each row's outcome, mean or other parameter, as CSV",
        "average": "print the mean prediction over a table, or over each of its cells, as CSV",
        "effect-of": "print the average change in the prediction when a column changes, as CSV",
        "plot": "draw the prediction against a column, or against its time for a forecast",
    }
    commands = [add_parser(name, help=about, description=about) for name, about in abouts.items()]
    predict, simulate, average, effect_of, plot = commands
    for command in commands:
        add = command.add_argument
        add("fit", type=Path, metavar="FIT", help=_FIT_HELP)
        if command in (effect_of, plot):
            add("column", metavar="COLUMN", help="one that the formula uses")
        else:
            add("--population", action="store_true",
                help="set all group effects to zero; their columns are not needed")  # fmt: skip
        add("files", nargs="+", metavar="FILE", help=_FILES_HELP)
        if command is not plot:
            add("--out", type=Path, metavar="PATH", help="write the CSV here")
    for command in (predict, simulate):
        command.add_argument("--keep", **names, default=[], help="columns to copy, such as an ID")
    for command in (average, effect_of):
        add = command.add_argument
        add("--by", **names, default=[], help="columns whose cells get a line each")
        add("--interval", **_INTERVAL)
        add("--posterior", type=Path, metavar="PATH", help="save the draws, for Posterior.load")

    add = predict.add_argument
    add("--interval", type=float, metavar="P",
        help="add the ends of an interval that holds this share, such as 0.9")  # fmt: skip
    add("--interval-of", metavar="NAME", help=f"{_OF_HELP} (default: outcome)")
    add = simulate.add_argument
    add("--draws", type=int, default=100, metavar="N", help="default: %(default)s")
    add("--of", default="outcome", metavar="NAME", help=f"{_OF_HELP} (default: %(default)s)")
    add("--seed", type=int, default=0, metavar="N", help="default: %(default)s")
    average.add_argument("--weights", metavar="COL", help="a column of how much each row counts")
    add = effect_of.add_argument
    add("--ratio", action="store_true", help="divide the averages, and do not subtract them")
    add("--step", type=float, metavar="X", help="what is added to a number (default: 1)")
    add("--between", nargs=2, metavar=("FROM", "TO"), help="two values that every row takes")
    add = plot.add_argument
    add("--out", type=Path, metavar="PATH", required=True, help="such as a .png, .svg or .pdf")
    add("--by", metavar="COL", help="another column, whose values get a curve each")
    add("--of", default="mean", metavar="NAME", help=f"{_OF_HELP} (default: %(default)s)")
    add("--interval", **_INTERVAL)
    add("--series", **names, help="of a forecast: those to draw (default: the first four)")
    add("--show-rows", action="store_true", help="also draw a sample of the observed rows")
    return commands
