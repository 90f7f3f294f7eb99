"""A fit's coefficients as plain numbers, and as a table to print."""

from torchsmc.core.model import Theta
from torchsmc.errors import ArgumentError
from torchsmc.families.parameters import CLOGLOG, IDENTITY, LOG, LOGIT
from torchsmc.problems import option
from torchsmc.regression.design import Design
from torchsmc.regression.terms.base import Names
from torchsmc.regression.terms.coefficients import Coefficients
from torchsmc.results.posterior import Posterior, with_draws
from torchsmc.results.predictive import tails_of
from torchsmc.results.summary import Text, format_table, to_precision
from torchsmc.results.summary import footer as footer_of
from torchsmc.tables.cells import count
from torchsmc.tables.output import printable

Entries = dict[str, dict[str, float]]


def coefficients(named: Posterior, interval: float = 0.95) -> Entries:
    ends = named.quantile(tails_of(interval))
    lower, upper = ({name: own[k] for name, own in ends.items()} for k in (0, 1))
    columns = {
        "mean": named.mean,
        "sd": named.stddev,
        "lower": lower,
        "upper": upper,
        "mcse": named.mcse,
    }
    return {name: {k: float(v[name]) for k, v in columns.items()} for name in named.draws}


def exponentiated(named: Posterior, design: Design, draws: Theta) -> Posterior:
    """With `exp(x)` in place of each coefficient that is a log. `draws` are the model's."""
    logs = {name for term in terms_of_logs(design) for name in term.lines(draws)}
    names = Names()
    for name in named.draws.keys() - logs:
        names.take(name)
    lines = (
        (names.take(f"exp({name})"), own.exp()) if name in logs else (name, own)
        for name, own in named.draws.items()
    )
    return with_draws(named, dict(lines))


def terms_of_logs(design: Design) -> list[Coefficients]:
    if terms := [term for term in design.coefficients if _is_a_log(design, term.place.parameter)]:
        return terms
    raise ArgumentError(
        f"no coefficient of this {design.likelihood.label} fit is the log of a ratio",
        kind="not-a-log",
        parameter="exponentiate",
        remedy=f"A column's effect with {option('ratio', True)} is a ratio of predictions",
    )


def _is_a_log(design: Design, parameter: str) -> bool:
    family = design.likelihood
    link = (
        next(own.link for own in family.parameters if own.name == parameter)
        if parameter
        else family.link
    )
    if link is not IDENTITY:
        return link in (LOG, LOGIT, CLOGLOG)
    return bool(design.classes) or design.target.expression[0] in ("log", "logit")


def outcome_name(design: Design) -> str:
    return design.target.name + f" = {' or '.join(design.positive)}" * bool(design.positive)


def chain_diagnostics(named: Posterior) -> Entries:
    """Each coefficient's `r_hat` and `ess`, if the draws come from chains."""
    if not (named.r_hat and (times := named.autocorrelation_time)):
        return {}
    return {
        name: {"r_hat": float(r_hat), "ess": float(len(named.log_weights) / times[name])}
        for name, r_hat in named.r_hat.items()
    }


def summarise(
    named: Posterior,
    design: Design,
    priors: str,
    num_dropped: int,
    total_weight: float,
    interval: float,
) -> Text:
    outcome = outcome_name(design)
    references = [f"{name}[{level}]" for name, level in design.references().items()]
    if design.likelihood.has_many_predictors and design.target.levels:
        references.insert(0, f"{outcome}[{design.target.levels[0]}]")
    weights, offset = design.roles.get("weights"), design.roles.get("offset")
    remarks = {
        "Groups": ", ".join(f"{g.name} ({count(g.num_levels, 'level')})" for g in design.groupings),
        "Rows dropped": num_dropped and f"{num_dropped:,}",
        "Weights": weights and f"{weights.name}, which add up to {total_weight:,.10g}",
        "Offset": offset and offset.name,
        "Reference levels": ", ".join(references),
        "Priors": priors,
    }
    footer = [footer_of(named), *(f"{k}: {text}" for k, text in remarks.items() if text)]
    title = printable(f"{design.likelihood.label.capitalize()} regression of {outcome}")
    if not named.num_rows:
        title += ": the prior alone, with no rows fitted"
        footer[0] = f"{len(named.log_weights):,} draws from the prior"
    table = as_table(coefficients(named, interval), interval, chain_diagnostics(named))
    return Text("\n".join([title, "", table, "", *map(printable, footer)]))


def as_table(entries: Entries, interval: float, chains: Entries | None = None) -> str:
    ends = [f"{100 * tail:.4g}%" for tail in tails_of(interval)]
    lines = [["", "mean", "sd", *ends, "mcse", *["R-hat", "ESS"] * bool(chains)]]
    for name, entry in entries.items():
        values, sd = [entry[k] for k in ("mean", "sd", "lower", "upper")], entry["sd"]
        # A ratio's long tail can give it an sd beside which its lower end would round to zero.
        numbers = [to_precision(v, min(sd, 100 * v) if min(values) > 0 else sd) for v in values]
        lines.append([printable(name), *numbers, f"{entry['mcse']:.2g}"])
        if chains:
            lines[-1] += [f"{chains[name]['r_hat']:.3f}", f"{chains[name]['ess']:,.0f}"]
    return format_table(lines)
