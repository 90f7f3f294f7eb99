"""A fit's coefficients as plain numbers, and as a table to print."""

from collections.abc import Mapping

from torchsmc.regression.design import Design
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import Text, format_table, to_precision
from torchsmc.results.summary import footer as footer_of
from torchsmc.tables.cells import count
from torchsmc.tables.output import printable

Entries = dict[str, dict[str, float]]


def coefficients(named: Posterior) -> Entries:
    columns = {
        "mean": named.mean,
        "sd": named.stddev,
        "lower": named.quantile(0.025),
        "upper": named.quantile(0.975),
        "mcse": named.mcse,
    }
    return {name: {k: float(v[name]) for k, v in columns.items()} for name in named.draws}


def chain_diagnostics(named: Posterior) -> Entries:
    """Each coefficient's `r_hat` and `ess`, if the draws come from chains."""
    if not (named.r_hat and (times := named.autocorrelation_time)):
        return {}
    return {
        name: {"r_hat": float(r_hat), "ess": float(len(named.log_weights) / times[name])}
        for name, r_hat in named.r_hat.items()
    }


def summarise(
    named: Posterior, design: Design, priors: str, num_dropped: int, total_weight: float
) -> Text:
    outcome = design.target.name + f" = {' or '.join(design.positive)}" * bool(design.positive)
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
    table = _table(coefficients(named), chain_diagnostics(named))
    return Text("\n".join([title, "", table, "", *map(printable, footer)]))


def _table(entries: Entries, chains: Mapping[str, Mapping[str, float]]) -> str:
    lines = [["", "mean", "sd", "2.5%", "97.5%", "mcse", *["R-hat", "ESS"] * bool(chains)]]
    for name, entry in entries.items():
        numbers = [to_precision(entry[k], entry["sd"]) for k in ("mean", "sd", "lower", "upper")]
        lines.append([printable(name), *numbers, f"{entry['mcse']:.2g}"])
        if chains:
            lines[-1] += [f"{chains[name]['r_hat']:.3f}", f"{chains[name]['ess']:,.0f}"]
    return format_table(lines)
