"""A regression on a table, in the user's names and units."""

import math
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property, partial
from statistics import NormalDist
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchsmc import models
from torchsmc.core.model import Model
from torchsmc.errors import CheckpointError, InferenceWarning
from torchsmc.regression.dataset import TableDataset
from torchsmc.regression.design import Design
from torchsmc.regression.resume import resuming
from torchsmc.results.posterior import Posterior
from torchsmc.results.summary import Text, format_table, to_precision
from torchsmc.runtime import storage
from torchsmc.smc.filter import ParticleFilter
from torchsmc.tables.cells import show
from torchsmc.tables.files import Paths, open_table
from torchsmc.tables.options import PRIOR_SCALE, Reading
from torchsmc.tables.output import printable
from torchsmc.tables.scan import Scan

_KIND = "TableFit"
_MODELS = {
    "logistic": models.LogisticRegression,
    "probit": models.ProbitRegression,
    "poisson": models.PoissonRegression,
    "linear": models.LinearRegression,
}
_NOTED = (InferenceWarning, UserWarning)
# Cells of the design matrix that a prediction holds at once: 32 MB. Not sensitive.
_EXPANDED_CELLS = 2**22
# A posterior sd above this share of the prior's means that the prior gave a tenth of the precision.
_VAGUE_SHARE = 0.3
# Coefficients that TensorBoard shows. More charts help nobody, and slow the run.
_CHARTS = 64


@dataclass(eq=False, repr=False)
class TableFit:
    """A posterior, with the encoding that ties it to a table's columns.

    Get one from `TableFit.fit` or `TableFit.load`.

    Example:
        >>> from torchsmc import TableFit
        >>> from torchsmc.data import TableDataset
        >>> with open("flats.csv", "w") as file:
        ...     print("size,price", file=file)
        ...     for size in range(30, 130):
        ...         print(size, 2.0 * size + size % 3 / 2, sep=",", file=file)
        >>> fit = TableFit.fit(TableDataset("flats.csv", "price"), seed=0, progress=False)
        >>> round(fit.coefficients["size"]["mean"], 1)
        2.0
    """

    #: Of the standardised model. `coefficients` and `named` are in the user's units.
    posterior: Posterior
    num_dropped: int
    #: What the reader dropped or guessed, and any warnings about the fit.
    notes: list[str]
    _design: Design
    _prior: dict[str, float]

    @classmethod
    def fit(
        cls,
        table: TableDataset,
        *,
        prior_scale: float = PRIOR_SCALE,
        device: torch.device | str = "cpu",
        **options: Any,
    ) -> "TableFit":
        """Run `ParticleFilter(model, **options)`, from its `checkpoint` if that exists.

        Standardised coefficients have N(0, prior_scale) priors. That of the intercept is
        centred on the mean of the target.
        """
        if not 0 < prior_scale < math.inf:
            raise ValueError(f"the prior scale must be positive, got {prior_scale}")
        design = table._design
        prior = {"scale": float(prior_scale), "intercept": _null_intercept(design)}
        options = {"shuffle": False, **options}  # the conversion has done that
        sampler = ParticleFilter(_build_model(design, prior).to(device), **options)
        sampler._for_board = partial(_for_board, design)
        with resuming(sampler, options) as ignored, warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", InferenceWarning)
            posterior = sampler.fit(table)
        problems: list[tuple[str, type[Warning]]] = [(note, UserWarning) for note in ignored]
        problems += [(str(warning.message), warning.category) for warning in caught]
        problems += [
            (problem, UserWarning) for problem in _model_problems(posterior, table, prior_scale)
        ]
        for problem, category in problems:
            warnings.warn(problem, category, stacklevel=2)
        notes = [*table.notes, *(problem for problem, kind in problems if kind in _NOTED)]
        return cls(posterior, table.num_dropped, notes, design, prior)

    @property
    def log_evidence(self) -> float:
        """Of the target in its own units."""
        return self.posterior.log_evidence + self._design.log_jacobian(self.posterior.num_rows)

    @cached_property
    def named(self) -> Posterior:
        """The draws by name and in the user's units, for `quantile`, `to_arviz` and plots."""
        return replace(_named(self._design, self.posterior), log_evidence=self.log_evidence)

    @property
    def coefficients(self) -> dict[str, dict[str, float]]:
        """By name: `mean`, `sd`, the `lower` and `upper` ends of a 95% interval, and `mcse`."""
        named = self.named
        columns = {
            "mean": named.mean,
            "sd": named.stddev,
            "lower": named.quantile(0.025),
            "upper": named.quantile(0.975),
            "mcse": named.mcse,
        }
        return {name: {k: float(v[name]) for k, v in columns.items()} for name in named.draws}

    def summary(self) -> str:
        design = self._design
        outcome = design.target.name + f" = {' or '.join(design.positive)}" * bool(design.positive)
        lines = [["", "mean", "sd", "2.5%", "97.5%", "mcse"]]
        for name, entry in self.coefficients.items():
            numbers = [
                to_precision(entry[k], entry["sd"]) for k in ("mean", "sd", "lower", "upper")
            ]
            lines.append([printable(name), *numbers, f"{entry['mcse']:.2g}"])
        footer = [self.named._footer()]
        if self.num_dropped:
            footer.append(f"Rows dropped: {self.num_dropped:,}")
        if references := [f"{name}[{level}]" for name, level in design.references().items()]:
            footer.append(f"Reference levels: {', '.join(references)}")
        title = printable(f"{design.family.capitalize()} regression of {outcome}")
        return Text("\n".join([title, "", format_table(lines), "", *map(printable, footer)]))

    def predict(self, paths: Paths, **reading: Any) -> Tensor:
        """The posterior mean of the target for each row, in file order: `[rows]` on the CPU.

        A row that a fit would drop gives NaN. `reading` takes the options of `TableDataset`
        from `delimiter` to `skip_bad_rows`.
        """
        parts = [means for means, _ in self._predictions(paths, Reading(**reading))]
        return torch.from_numpy(np.concatenate([np.empty(0), *parts]))

    def _predictions(
        self, paths: Paths, reading: Reading, keep: Sequence[str] = (), progress: bool = False
    ) -> Iterator[tuple[np.ndarray, list[list[str | None]]]]:
        """Means and the cells of the `keep` columns, a chunk at a time."""
        design, fields = self._design, self._design.fields(with_target=False)
        step = max(1, _EXPANDED_CELLS // len(design.terms))
        with open_table(paths, [f.name for f in fields], design.extend(reading)) as table:
            scan = Scan(table, fields, keep, in_place=True, progress=progress)
            for chunk in scan:
                means, usable = np.full(len(chunk.usable), np.nan), np.flatnonzero(chunk.usable)
                for start in range(0, len(usable), step):
                    rows = usable[start : start + step]
                    x = design.expand(design.standardise(chunk.values[:, rows].T))
                    means[rows] = self.posterior.predict(x).cpu().numpy()
                if design.family == "linear":
                    means = design.target.centre + design.target.scale * means
                yield means, chunk.texts
        for note in scan.notes("made no prediction for"):
            warnings.warn(note, stacklevel=3)

    def save(self, path: storage.PathLike) -> None:
        contents = {
            "posterior": self.posterior.state_dict(),
            "design": self._design.state(),
            "prior": self._prior,
            "num_dropped": self.num_dropped,
            "notes": self.notes,
        }
        storage.write(storage.stamp(_KIND, contents), path)

    @classmethod
    def load(cls, path: storage.PathLike, device: torch.device | str = "cpu") -> "TableFit":
        """Open what `save` or `torchsmc fit --out` wrote."""
        state = storage.read(path)
        try:
            storage.check_stamp(state, _KIND)
        except CheckpointError as error:
            raise CheckpointError(f"{path}: {error}") from None
        design = Design.from_state(state["design"])
        model = _build_model(design, state["prior"]).to(device)
        posterior = Posterior.from_state_dict(state["posterior"], model)
        return cls(posterior, state["num_dropped"], state["notes"], design, state["prior"])

    def __repr__(self) -> str:
        return self.summary()


def _named(design: Design, posterior: Posterior) -> Posterior:
    draws = posterior.draws
    columns = design.to_user_units(draws["intercept"].cpu().numpy(), draws["beta"].cpu().numpy())
    values = list(torch.from_numpy(columns).to(posterior.model.device).T)
    if "sigma" in draws:
        values.append(draws["sigma"] * design.target.scale)
    named = dict(zip(design.coefficient_names(), values, strict=True))
    # A bare model, since these draws no longer fit the standardised one.
    return replace(posterior, model=Model(posterior.model.priors), _draws=named)


def _for_board(design: Design, posterior: Posterior) -> Posterior:
    named = _named(design, posterior)
    draws = list(named.draws.items())
    shown = draws[:_CHARTS] + draws[_CHARTS:][-1:]
    return replace(named, _draws={printable(name): values for name, values in shown})


def _build_model(design: Design, prior: dict[str, float]) -> Model:
    """Saved fits are checked against this model, so it must stay as it is for their `prior`."""

    def normal(mean: float) -> Normal:
        return Normal(*torch.tensor([mean, prior["scale"]], dtype=torch.float32, device="cpu"))

    return _MODELS[design.family](
        len(design.terms), prior=normal(0.0), intercept_prior=normal(prior["intercept"])
    )


def _null_intercept(design: Design) -> float:
    """The intercept that fits the target when all other coefficients are zero."""
    mean = design.target_mean
    if design.family == "logistic":
        return math.log(mean / (1 - mean))
    if design.family == "probit":
        return NormalDist().inv_cdf(mean)
    return math.log(mean) if design.family == "poisson" else 0.0


def _model_problems(posterior: Posterior, table: TableDataset, prior_scale: float) -> list[str]:
    """Where the posterior is right for the model, but the model may mislead."""
    problems = []
    vague = (posterior.stddev["beta"] > _VAGUE_SHARE * prior_scale).tolist()
    if names := [name for name, is_vague in zip(table.names, vague, strict=True) if is_vague]:
        problems.append(
            f"the rows say little about {show(names)}, so the prior shapes the result. Usual "
            "causes are a rare level, near-collinear columns or classes that separate perfectly"
        )
    if table.family == "poisson":
        x, y = table.read(slice(10_000))
        mean = posterior.predict(x).cpu()
        dispersion = float(((y - mean).square().sum()) / mean.sum())
        # Its sd is about √(2 / rows) for Poisson counts that are not mostly zero.
        if dispersion > 1.5 + 4 * math.sqrt(2 / len(y)):
            problems.append(
                f"the counts vary {dispersion:,.1f} times as much as a Poisson model allows, so "
                f"the sds are about {math.sqrt(dispersion):,.1f} times too small"
            )
    return problems
