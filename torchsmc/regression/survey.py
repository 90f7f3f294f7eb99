"""What a whole pass learns about the variables, and the design that follows from it."""

import math
from dataclasses import replace

import numpy as np

from torchsmc.errors import DataError
from torchsmc.regression.coding import Coding, count_regressors
from torchsmc.regression.compile import Factor
from torchsmc.regression.design import Design
from torchsmc.regression.families import FAMILIES
from torchsmc.regression.formula.arithmetic import is_truth
from torchsmc.regression.groups.checks import check_levels, check_slopes, suspect_groups
from torchsmc.regression.groups.groupings import Groupings, distinct_rows
from torchsmc.regression.plan import Plan, check_plan_width
from torchsmc.regression.schema import holds_numbers
from torchsmc.regression.suspects import describe_missing_codes, missing_codes, suspect_levels
from torchsmc.regression.target import Target, choose_family, encode_target
from torchsmc.regression.variables import Variable
from torchsmc.tables.cells import Spelling, readings, show, tidy_level
from torchsmc.tables.options import Reading, Request
from torchsmc.tables.refusals import Refusals

# Rows from which knots and polynomials are learnt: 8 MB for each. Larger tables are thinned.
BASIS_ROWS = 2**20


class Survey:
    """Running moments and level counts of the usable rows, as if weights were repeated rows."""

    def __init__(self, plan: Plan) -> None:
        self._plan, self._drafts = plan, plan.drafts
        self._roles = {role: i for i, role in enumerate(plan.roles)}
        self._first_factor, self._num_rows = len(plan.roles) + len(plan.features), 0
        #: The combinations of codes that have come, for each grouping of several factors.
        self._cells = {
            k: np.empty((0, len(own)), np.int64) for k, own in enumerate(plan.groupings) if own[1:]
        }
        self._total, size = 0.0, len(self._drafts)
        self._mean, self._squares = np.zeros((2, size))
        self._low, self._high = np.full(size, np.inf), np.full(size, -np.inf)
        self._counts: dict[int, np.ndarray] = {
            i: np.zeros(0) for i, draft in enumerate(self._drafts) if draft.factor
        }
        self._target_values: set[float] = set()
        self._target_is_whole, self._median = True, math.nan
        self._bases = [i for i, draft in enumerate(self._drafts) if draft.variable.basis]
        self._sample = np.empty((len(self._bases) + 1, 0))
        self._rng, self._share = np.random.default_rng(0), 1.0

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, block: np.ndarray) -> None:
        """Merge a `[variables, rows]` block, by the update of Chan, Golub and LeVeque."""
        weights = block[self._roles["weights"]] if "weights" in self._roles else None
        total = block.shape[1] if weights is None else weights.sum()
        mean = block.mean(1) if weights is None else block @ weights / total
        share, shift = total / (self._total + total), mean - self._mean
        squares = (np.square(row - centre) for row, centre in zip(block, mean, strict=True))
        self._squares += [row.sum() if weights is None else row @ weights for row in squares]
        self._squares += shift**2 * (self._total * share)
        self._mean += shift * share
        if not self._total and self._plan.family == "student":
            self._median = float(np.median(block[0]))
        self._total += total
        self._low = np.minimum(self._low, block.min(1))
        self._high = np.maximum(self._high, block.max(1))
        for i, counts in self._counts.items():
            found = np.bincount(block[i].astype(np.intp), weights, len(counts))
            self._counts[i] = found + np.pad(counts, (0, len(found) - len(counts)))
        self._num_rows += block.shape[1]
        for k, cells in self._cells.items():
            codes = block[self._first_factor :][self._plan.groupings[k]].T.astype(np.int64)
            self._cells[k] = distinct_rows(np.concatenate([cells, codes]))
        if len(self._target_values) <= 2:
            self._target_values.update(np.unique(block[0])[:4].tolist())
        self._target_is_whole &= bool((block[0] == block[0].round()).all())
        if self._bases:
            self._keep_sample(block, np.ones(block.shape[1]) if weights is None else weights)

    def useless(self) -> list[int]:
        """The features that never vary, where the intercept stands in for them."""
        plan, first = self._plan, len(self._roles)
        multiplied = {i for term in plan.terms if len(term) > 1 for i in term}
        multiplied |= {i for block in plan.blocks for term in block.terms for i in term}
        constant = np.flatnonzero((self._low == self._high)[first : self._first_factor]).tolist()
        return [i for i in constant if plan.intercept and i not in multiplied]

    def design(
        self, request: Request, reading: Reading, refusals: Refusals, notes: list[str]
    ) -> tuple[Design, dict[int, np.ndarray | None]]:
        """The design, and for each variable that it uses, the map from codes to ordered levels."""
        plan, first, useless = self._plan, len(self._roles), self.useless()
        recoding: dict[int, np.ndarray | None] = dict.fromkeys(self._roles.values())
        target, recoding[0] = self._target(notes)
        for i in useless:
            notes.append(f"left out column {plan.features[i].variable.name!r}, which never varies")
        kept = sorted(set(range(len(plan.features))) - set(useless))
        if plan.has_terms and not (kept or plan.blocks):
            name = target.variable.name
            raise DataError(f"there is no column that varies to predict {name!r} from")
        features = []
        for i in kept:
            with refusals.about(plan.features[i].variable.columns[0]):
                feature, recoding[first + i] = self._learn(first + i)
                notes += _level_notes(feature, plan.features[i].factor, reading)
                features.append(feature)
        refusals.check()
        numbers = {old: new for new, old in enumerate(kept)}
        terms = [[numbers[i] for i in term] for term in plan.terms if term[0] in numbers]
        check_plan_width(features, terms, plan.intercept, request.max_columns, refusals)
        refusals.check()
        notes += _comparison_notes(features, terms, plan.intercept)

        family = plan.family or choose_family(target, notes)
        groupings = self._groupings(reading, recoding, notes)
        blocks = [
            replace(block, terms=[[numbers[i] for i in term] for term in block.terms])
            for block in plan.blocks
        ]
        constant = {numbers[i] for i in kept if self._low[first + i] == self._high[first + i]}
        notes += check_levels(groupings, family, self._num_rows)
        check_slopes(blocks, groupings, features, constant, request.max_columns)
        has_constant = bool(Coding(features, terms, plan.intercept).constant.any())
        roles = {role: draft.variable for role, draft in plan.roles.items()}
        if "offset" in roles and FAMILIES[family].target == "real":
            # The terms explain the target less the offset, so the priors must be wide for both.
            i = self._roles["offset"]
            spread = math.sqrt(self._squares[i] / self._total)
            spread = spread if has_constant else math.hypot(spread, self._mean[i])
            target.variable = replace(target.variable, scale=max(target.variable.scale, spread))
        roles["target"], positive, mean = encode_target(
            target, family, request.positive, has_constant
        )
        if FAMILIES[family].has_classes:
            notes += _level_notes(target.variable, target.factor, reading)
        if "offset" in roles:
            centre = float(self._mean[self._roles["offset"]]) if has_constant else 0.0
            scale = roles["target"].scale if FAMILIES[family].target == "real" else 1.0
            roles["offset"] = replace(roles["offset"], centre=centre, scale=scale)
        design = Design(
            family, roles, mean, positive, features, terms, plan.intercept, request.formula
        )
        return replace(
            design,
            unvarying=[plan.features[i].variable.name for i in useless],
            groupings=groupings,
            blocks=blocks,
            missing=list(reading.missing),
            not_missing=list(reading.not_missing),
        ), recoding

    def suspect_extremes(self, rows: np.ndarray, reading: Reading) -> list[str]:
        """`rows` is a sample, `[rows, variables]`."""
        codes = {}
        for i, draft in enumerate(self._drafts):
            match draft.variable.expression:
                case "column", name, "number" if not draft.factor:
                    spelling = Spelling(reading, name)
                    codes[name] = missing_codes(rows[:, i], self._low[i], self._high[i], spelling)
        return describe_missing_codes(codes)

    def _groupings(
        self, reading: Reading, recoding: dict[int, np.ndarray | None], notes: list[str]
    ) -> Groupings:
        factors, recoded = [], []
        for i in range(self._first_factor, len(self._drafts)):
            variable, recoding[i] = self._learn(i)
            notes += suspect_groups(variable, Spelling(reading, variable.name))
            factors.append(replace(variable, counts=[]))
            recoded.append(np.asarray(recoding[i], np.int64))
        groupings = []
        for k, own in enumerate(self._plan.groupings):
            cells = self._cells.get(k)
            if cells is not None:
                columns = [recoded[i][codes] for i, codes in zip(own, cells.T, strict=True)]
                cells = distinct_rows(np.column_stack(columns))
            groupings.append((own, cells))
        return Groupings(factors, groupings)

    def _keep_sample(self, block: np.ndarray, weights: np.ndarray) -> None:
        """Every row has the same chance, which halves whenever the sample is full."""
        rows = np.vstack([block[self._bases], weights])
        rows = rows[:, self._rng.random(len(weights)) < self._share]
        self._sample = np.hstack([self._sample, rows])
        while self._sample.shape[1] > BASIS_ROWS:
            self._sample = self._sample[:, self._rng.random(self._sample.shape[1]) < 0.5]
            self._share /= 2

    def _target(self, notes: list[str]) -> tuple[Target, np.ndarray | None]:
        draft, low, high = self._drafts[0], float(self._low[0]), float(self._high[0])
        if low == high and self._plan.family != "binomial":
            value = draft.factor.levels.labels[int(low)] if draft.factor else tidy_level(str(low))
            problem = f"the target {draft.variable.name!r} is {value!r} in every usable row"
            raise DataError("; ".join([problem, *notes]))
        variable, recoding = self._learn(0)
        companion = float(self._mean[1]) if "companion" in self._roles else math.nan
        values, is_whole = self._target_values, self._target_is_whole
        return Target(
            variable, draft.factor, low, high, self._median, values, is_whole, companion
        ), recoding

    def _learn(self, i: int) -> tuple[Variable, np.ndarray | None]:
        variable, factor = self._drafts[i].variable, self._drafts[i].factor
        low, high = float(self._low[i]), float(self._high[i])
        if factor:
            order = _order(factor, self._counts[i])
            recoding = np.zeros(len(factor.levels.labels))
            recoding[order] = np.arange(len(order))
            labels = [factor.levels.labels[code] for code in order]
            return replace(
                variable, levels=labels, counts=self._counts[i][order].tolist()
            ), recoding
        if low == high and not variable.basis:
            return replace(variable, centre=low, scale=abs(low) or 1.0), None
        scale = float(np.sqrt(self._squares[i] / self._total))
        if low < high and not 0 < scale < np.inf:
            raise DataError(
                f"column {variable.name!r} runs from {low:g} to {high:g}, whose variance is "
                "beyond float64: rescale it"
            )
        if variable.basis:
            x, weights = self._sample[self._bases.index(i)], self._sample[-1]
            weights = weights * (self._total / weights.sum())
            basis = variable.basis.learn(variable.name, x, weights, low, high)
            return replace(variable, basis=basis), None
        return replace(variable, centre=float(self._mean[i]), scale=scale), None


def _order(factor: Factor, counts: np.ndarray) -> list[int]:
    """The codes of the levels, the reference first."""
    levels = factor.levels
    # A level that only dropped rows had would get a coefficient that no row informs.
    codes = np.array(levels.order(factor.order), np.intp)
    order = codes[np.pad(counts, (0, len(codes) - len(counts)))[codes] > 0].tolist()
    if factor.is_complete:
        listed = set(map(levels.find, factor.order))
        if others := [levels.labels[code] for code in order if code not in listed]:
            raise DataError(f"{levels.name!r} holds {show(others)}, which its levels do not list")
    if factor.reference is None:
        return order
    if (first := levels.find(factor.reference)) not in order:
        raise DataError(
            f"the reference level {show([factor.reference])} is not in the usable rows of "
            f"{levels.name!r}, which holds {show(levels.labels[code] for code in order)}"
        )
    return sorted(order, key=lambda code: code != first)


def _comparison_notes(
    features: list[Variable], terms: list[list[int]], intercept: bool
) -> list[str]:
    """R and patsy take a comparison for a factor, which matters where it has no reference."""
    names = [v.name for v in features if not (v.levels or v.basis) and is_truth(v.expression)]
    as_in_r = [replace(v, levels=["0", "1"]) if v.name in names else v for v in features]
    ours, theirs = (sum(count_regressors(own, terms, intercept)) for own in (features, as_in_r))
    if ours >= theirs:
        return []
    return [
        f"took {show(names)} as 1 or 0, so some terms are zero where it is false. To give those "
        f"rows their own coefficients, as R does, write C({names[0]})"
    ]


def _level_notes(variable: Variable, factor: Factor | None, reading: Reading) -> list[str]:
    if not (factor and variable.levels):
        return []
    counts = dict(zip(variable.levels, variable.counts, strict=True))
    spelling = Spelling(reading, variable.name)
    if not factor.is_declared and holds_numbers(counts, spelling):
        words = [label for label in variable.levels if not readings(label)]
        raise DataError(
            f"column {variable.name!r} holds both numbers and {show(words)}. Use --missing for "
            "words that mean missing, or --categorical if it holds levels"
        )
    return suspect_levels(variable.name, counts, spelling)
