"""What a whole pass learns about the variables, and the design that follows from it."""

import math
from collections.abc import Iterator, Set
from dataclasses import replace

import numpy as np

from torchsmc.errors import DataError
from torchsmc.problems import Problem
from torchsmc.regression.coding import Coding, count_regressors
from torchsmc.regression.design import Design
from torchsmc.regression.factors import level_notes, order_levels, with_unused_classes
from torchsmc.regression.formula.arithmetic import is_truth
from torchsmc.regression.groups.checks import check_levels, check_slopes, suspect_groups
from torchsmc.regression.groups.groupings import Groupings, distinct_rows
from torchsmc.regression.left_side import Choice
from torchsmc.regression.moments import Moments
from torchsmc.regression.plan import Notes, Plan, check_plan_width, check_predicted
from torchsmc.regression.shuffle import block_rows
from torchsmc.regression.suspects import describe_missing_codes, missing_codes
from torchsmc.regression.target import SeenTarget, choose_family, encode_target
from torchsmc.regression.terms.basis import Numbers
from torchsmc.regression.terms.coefficients import Predictor
from torchsmc.regression.variables import Variable
from torchsmc.runtime.ranks import Ranks
from torchsmc.tables.cells import Spelling, show, tidy_level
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
        self._moments = Moments.of_nothing(len(self._drafts))
        self._counts: dict[int, np.ndarray] = {
            i: np.zeros(0) for i, draft in enumerate(self._drafts) if draft.factor
        }
        self._target_values: set[float] = set()
        self._target_is_whole, self._first_targets = True, np.empty(0)
        self._bases = [i for i, draft in enumerate(self._drafts) if draft.variable.basis]
        self._sample = np.empty((len(self._bases) + 1, 0))
        self._rng, self._share = np.random.default_rng(0), 1.0

    @np.errstate(over="ignore", invalid="ignore")
    def add(self, block: np.ndarray) -> None:
        """Take a `[variables, rows]` block."""
        weights = block[self._roles["weights"]] if "weights" in self._roles else None
        if not self._num_rows and self._plan.choice and not self._plan.choice.kind.is_log_concave:
            self._first_targets = block[0].copy()
        self._moments.add(Moments.of(block, weights))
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

    def add_up(self, ranks: Ranks) -> dict[int, np.ndarray]:
        """Become the survey of all ranks' rows. Gives each factor's new codes, by its old ones."""
        if ranks.size == 1:
            return {}
        codes = {i: self._join_levels(i, ranks) for i in self._counts}
        for k, cells in self._cells.items():
            own = (codes[self._first_factor + i] for i in self._plan.groupings[k])
            cells = np.column_stack([new[old] for new, old in zip(own, cells.T, strict=True)])
            self._cells[k] = distinct_rows(np.concatenate(ranks.gather(cells)))
        values = {float(codes[0][int(v)]) if 0 in codes else v for v in self._target_values}
        own_part = self._num_rows, self._moments, values, self._target_is_whole
        counts, moments, value_sets, are_whole = zip(*ranks.gather(own_part), strict=True)
        self._num_rows, self._moments = sum(counts), Moments.of_nothing(len(self._drafts))
        for each in moments:
            self._moments.add(each)
        for i, rows in self._counts.items():
            self._moments.low[i], self._moments.high[i] = np.flatnonzero(rows)[[0, -1]]
        self._target_values, self._target_is_whole = set().union(*value_sets), all(are_whole)
        wanted = max(block_rows(len(self._drafts)) - sum(counts[: ranks.rank]), 0)
        self._first_targets = np.concatenate(ranks.gather(self._first_targets[:wanted]))
        chance = min(*ranks.gather(self._share), BASIS_ROWS / self._num_rows) / self._share
        kept = self._sample[:, self._rng.random(self._sample.shape[1]) < chance]
        self._sample = np.hstack(ranks.gather(kept))
        return codes

    def _join_levels(self, i: int, ranks: Ranks) -> np.ndarray:
        factor = self._drafts[i].factor
        assert factor
        levels, counts = zip(*ranks.gather((factor.levels, self._counts[i])), strict=True)
        factor.levels = levels[0]
        codes = [np.arange(len(levels[0].labels)), *map(levels[0].absorb, levels[1:])]
        self._counts[i] = np.zeros(len(levels[0].labels))
        for new, rows in zip(codes, counts, strict=True):
            self._counts[i][new[: len(rows)]] += rows
        return codes[ranks.rank]

    def useless(self) -> list[int]:
        """The features that never vary, where the intercept stands in for them."""
        plan = self._plan
        products = ((p.intercept, term) for p in plan.predictors for term in p.products + p.others)
        needed = {i for intercept, term in products if len(term) > 1 or not intercept for i in term}
        needed |= {i for block in plan.blocks for term in block.terms for i in term}
        return sorted(self._constant_features - needed)

    @property
    def has_proportions(self) -> bool:
        """Whether what was to be two classes with weights is, as in R, a share of the weights."""
        if self._target_kind != "binary" or "weights" not in self._roles or self._target_is_whole:
            return False
        low, high = self._moments.ends(0)
        return len(self._target_values) > 2 or 0 <= low <= high <= 1

    @property
    def _constant_features(self) -> set[int]:
        is_constant = self._moments.low == self._moments.high
        return set(np.flatnonzero(is_constant[len(self._roles) : self._first_factor]).tolist())

    @property
    def _target_kind(self) -> str | None:
        return self._plan.choice and self._plan.choice.kind.target

    @property
    def ends_of_roles(self) -> tuple[np.ndarray, np.ndarray]:
        return self._moments.low[: len(self._roles)], self._moments.high[: len(self._roles)]

    def basis_notes(self, num_dropped: int, incomplete: Set[str]) -> Iterator[Problem]:
        """R learns a basis before it drops the rows in which other columns are missing."""
        variables = (self._drafts[i].variable for i in self._bases)
        names = [
            variable.name
            for variable in variables
            if variable.basis and variable.basis.follows_rows and incomplete - {*variable.columns}
        ]
        if names and num_dropped:
            yield Problem(
                "differs-from-r",
                f"{show(names)} learnt from the usable rows alone. R also uses the dropped ones, "
                "so its coefficients will differ",
                "To compare the two, drop those rows first",
                names[0],
            )

    def design(
        self, request: Request, reading: Reading, refusals: Refusals, notes: Notes
    ) -> tuple[Design, dict[int, np.ndarray | None]]:
        """The design, and for each variable that it uses, the map from codes to ordered levels."""
        plan, first, useless = self._plan, len(self._roles), self.useless()
        recoding: dict[int, np.ndarray | None] = dict.fromkeys(self._roles.values())
        target, recoding[0] = self._target(notes)
        for i in useless:
            name = plan.features[i].variable.name
            notes.append(
                Problem("unvarying", f"left out column {name!r}, which never varies", "", name)
            )
        kept = sorted(set(range(len(plan.features))) - set(useless))
        if plan.needs_a_column and not (kept or plan.blocks):
            name = target.variable.name
            cause = f"there is no column that varies to predict {name!r} from"
            raise DataError(cause, kind="no-terms", parameter=name)
        features = []
        for i in kept:
            with refusals.about(plan.features[i].variable.columns[0]):
                feature, recoding[first + i] = self._learn(first + i, notes)
                notes += level_notes(feature, plan.features[i].factor, reading)
                features.append(feature)
        refusals.check()
        numbers = {old: new for new, old in enumerate(kept)}
        predictors = [_renumbered(predictor, numbers) for predictor in plan.predictors]
        check_plan_width(features, predictors, request.max_columns, refusals)
        refusals.check()
        for predictor in predictors:
            notes += _comparison_notes(features, predictor.products, predictor.intercept)

        choice = plan.choice or Choice(choose_family(target, notes))
        predictors = check_predicted(choice, predictors, features)
        groupings = self._groupings(reading, recoding, notes)
        blocks = [
            replace(block, terms=[[numbers[i] for i in term] for term in block.terms])
            for block in plan.blocks
        ]
        if choice.kind.target == "classes":
            lines = range(len(target.variable.levels or ()) - 1)
            blocks = [replace(block, line=line) for block in blocks for line in lines]
        constant = {numbers[i] for i in self._constant_features.intersection(kept)}
        check_slopes(blocks, groupings, features, constant, request.max_columns)
        own = predictors[0]
        has_constant = bool(Coding(features, own.products, own.intercept).constant.any())
        roles, positive, mean = self._encoded_roles(target, choice, request.positive, has_constant)
        if choice.kind.target in ("ranks", "classes"):
            notes += level_notes(target.variable, target.factor, reading)
        design = Design(
            choice.family,
            roles,
            mean,
            positive,
            features,
            predictors,
            request.formula,
            unvarying=[plan.features[i].variable.name for i in useless],
            missing=list(reading.missing),
            not_missing=list(reading.not_missing),
            groupings=groupings,
            blocks=blocks,
            link=choice.link,
            addition=choice.addition,
        )
        notes += check_levels(groupings, design.likelihood, self._num_rows)
        return design, recoding

    def suspect_extremes(self, rows: np.ndarray, reading: Reading) -> list[Problem]:
        """`rows` is a sample, `[rows, variables]`."""
        codes = {}
        for i, draft in enumerate(self._drafts):
            match draft.variable.expression:
                case "column", name, "number" if not draft.factor:
                    spelling = Spelling(reading, name)
                    codes[name] = missing_codes(rows[:, i], *self._moments.ends(i), spelling)
        return describe_missing_codes(codes)

    def _encoded_roles(
        self, target: SeenTarget, choice: Choice, chosen: str | None, has_constant: bool
    ) -> tuple[dict[str, Variable], list[str], float]:
        """As `encode_target`, with the other roles in the target's units where they have them."""
        roles = {role: draft.variable for role, draft in self._plan.roles.items()}
        has_units, offset = choice.kind.parameters[0].has_units, self._roles.get("offset")
        if offset is not None and has_units:
            # The terms explain the target less the offset, so the priors must be wide for both.
            mean, sd = self._moments.mean_and_sd(offset)
            spread = sd if has_constant else math.hypot(sd, mean)
            target.variable = replace(target.variable, scale=max(target.variable.scale, spread))
        roles["target"], positive, mean = encode_target(target, choice, chosen, has_constant)
        scale = roles["target"].scale
        in_units = {"measured": "companion", "survival": "width"}.get(choice.kind.target, "")
        if in_units in roles:
            roles[in_units] = replace(roles[in_units], scale=scale)
        if offset is not None:
            centre = float(self._moments.mean[offset]) if has_constant else 0.0
            scale = scale if has_units else 1.0
            roles["offset"] = replace(roles["offset"], centre=centre, scale=scale)
        return roles, positive, mean

    def _groupings(
        self, reading: Reading, recoding: dict[int, np.ndarray | None], notes: Notes
    ) -> Groupings:
        factors, recoded = [], []
        for i in range(self._first_factor, len(self._drafts)):
            variable, recoding[i] = self._learn(i, notes)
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

    def _target(self, notes: Notes) -> tuple[SeenTarget, np.ndarray | None]:
        draft, (low, high) = self._drafts[0], self._moments.ends(0)
        if low == high and self._target_kind not in ("trials", "measured"):
            value = draft.factor.levels.labels[int(low)] if draft.factor else tidy_level(str(low))
            problem = f"the target {draft.variable.name!r} is {value!r} in every usable row"
            raise DataError(
                "; ".join([problem, *map(str, notes)]), kind="target", parameter=draft.variable.name
            )
        variable, recoding = self._learn(0, notes)
        companion = float(self._moments.mean[1]) if "companion" in self._roles else math.nan
        values, is_whole = self._target_values, self._target_is_whole
        median = float(np.median(self._first_targets)) if len(self._first_targets) else math.nan
        return SeenTarget(
            variable, draft.factor, low, high, median, values, is_whole, companion
        ), recoding

    def _learn(self, i: int, notes: Notes) -> tuple[Variable, np.ndarray | None]:
        variable, factor = self._drafts[i].variable, self._drafts[i].factor
        low, high = self._moments.ends(i)
        if factor:
            order = order_levels(factor, self._counts[i], notes)
            recoding = np.zeros(len(factor.levels.labels))
            recoding[order] = np.arange(len(order))
            labels = [factor.levels.labels[code] for code in order]
            variable = replace(variable, levels=labels, counts=self._counts[i][order].tolist())
            if not i and self._target_kind == "ranks" and factor.is_ranked:
                return with_unused_classes(variable, factor, recoding, notes)
            return variable, recoding
        if low == high and not variable.basis:
            return replace(variable, centre=low, scale=abs(low) or 1.0), None
        centre, scale = self._moments.mean_and_sd(i)
        if low < high and not 0 < scale < np.inf:
            raise DataError(
                f"column {variable.name!r} runs from {low:g} to {high:g}, whose variance is "
                "beyond float64",
                kind="overflow",
                parameter=variable.name,
                remedy="Rescale it",
            )
        if variable.basis:
            x, weights = self._sample[self._bases.index(i)], self._sample[-1]
            weights = weights * (self._moments.total / weights.sum())
            basis = variable.basis.fitted(Numbers(variable.name, x, weights, low, high))
            notes += basis.notes(variable.name)
            variable = replace(variable, basis=basis)
        if variable.stored_basis:
            return variable, None
        return replace(variable, centre=centre, scale=scale), None


def _renumbered(predictor: Predictor, numbers: dict[int, int]) -> Predictor:
    """Without the terms of features that have no new number."""
    products = [[numbers[i] for i in term] for term in predictor.products if term[0] in numbers]
    others = [[numbers[i] for i in term] for term in predictor.others if term[0] in numbers]
    return replace(predictor, products=products, others=others)


def _comparison_notes(
    features: list[Variable], terms: list[list[int]], intercept: bool
) -> list[Problem]:
    """R and patsy take a comparison for a factor, which matters where it has no reference."""
    names = [v.name for v in features if not (v.levels or v.basis) and is_truth(v.expression)]
    as_in_r = [replace(v, levels=["0", "1"]) if v.name in names else v for v in features]
    ours, theirs = (sum(count_regressors(own, terms, intercept)) for own in (features, as_in_r))
    if ours >= theirs:
        return []
    cause = f"took {show(names)} as 1 or 0, so some terms are zero where it is false"
    remedy = f"To give those rows their own coefficients, as R does, write C({names[0]})"
    return [Problem("differs-from-r", cause, remedy, names[0])]
