"""The compiled chain of a conjugate mixture, collapsed or in mini-batches."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np

from torchsmc.core.model import Theta
from torchsmc.core.protocols import Chain, ChainState
from torchsmc.errors import CheckpointError
from torchsmc.kernels import random
from torchsmc.kernels.mixture.categorical import CategoryCounts
from torchsmc.kernels.mixture.chain import (
    EXTRA_ROWS,
    NEXT_ROW,
    DrawRecord,
    advance_chain,
    count_labels,
)
from torchsmc.kernels.mixture.normal import NormalMoments
from torchsmc.kernels.mixture.partition import RESERVED, Partition

# To split or merge, in each sweep. One may read every row, so more would outweigh the sweep.
_PROPOSALS = 2
# On few rows a sweep costs far less than completing, aligning and diagnosing a draw, so
# several go into each. A judgement, as are the numbers of the start.
_DRAW_NANOSECONDS, _MAX_SWEEPS_PER_DRAW = 1e6, 10
# The start: sweeps over ever more rows, at most so many and over so many rows in a stage.
_FIRST_ROWS, _GROWTH, _STAGE_SWEEPS, _STAGE_ROWS, _STAGE_PROPOSALS = 512, 4, 30, 2**17, 10
_Part = TypeVar("_Part", Partition, CategoryCounts, NormalMoments)


class Setup(NamedTuple):
    """A model and its rows, as arrays, laid out as `CategoryCounts` and `NormalMoments` say."""

    limit: float
    #: How many components a draw has room for. They are the largest.
    num_recorded: int
    #: α, and each attribute's β: their starting values, and their Gamma priors or zeros.
    concentrations: np.ndarray
    priors: np.ndarray
    codes: np.ndarray
    num_values: np.ndarray
    base: np.ndarray
    imputes: bool
    points: np.ndarray
    scatter: np.ndarray
    dof: float


class MixtureChain(Chain):
    """Holds every row's label. `complete` draws the globals for a record, given a seed.

    Rows are visited in a fixed shuffled order. The chain starts on a few of them and takes in
    the rest in stages, which finds the large components at the cost of about one sweep.
    """

    def __init__(
        self, setup: Setup, complete: Callable[[DrawRecord, int], Theta], seed: int, collapsed: bool
    ) -> None:
        self._setup, self._complete, self._collapsed = setup, complete, collapsed
        self.num_rows = len(setup.codes)
        self._rows = np.random.default_rng(0).permutation(self.num_rows)
        self._clock, self._concentrations = np.zeros(6, np.int64), setup.concentrations.copy()
        codes, sizes = setup.codes.take(self._rows, 0), setup.num_values
        starts = np.concatenate([[0], (sizes + 1).cumsum()]).astype(np.int64)
        gaps = codes == sizes if setup.imputes else np.empty((self.num_rows, 0), np.bool_)
        self._groups = Partition(
            np.full(self.num_rows, -1, np.int32), np.zeros(0), np.zeros(0, np.int64),
            np.zeros(1, np.int64), self._concentrations, float(setup.limit), np.zeros(0),
            np.zeros(self.num_rows, np.bool_), gaps, random.make_state(seed, 0),
        )  # fmt: skip
        self._counts = CategoryCounts(
            codes, starts, np.insert(setup.base, sizes.cumsum(), 1.0), self._concentrations[1:],
            np.zeros((0, starts[-1])), np.zeros((0, starts[-1] + 1)),
        )  # fmt: skip
        floors = np.linalg.cholesky(setup.scatter).diagonal(0, 1, 2) ** 2
        square = np.zeros((0, *setup.scatter.shape))
        self._moments = NormalMoments(
            setup.points.take(self._rows, 0), setup.scatter, np.ascontiguousarray(floors),
            setup.dof, square, square, np.zeros((0, len(floors), 2)),
        )  # fmt: skip
        self._grow(RESERVED + 16)
        used, (blocks, size) = min(setup.limit, 8), floors.shape
        per_row = 10 + len(sizes) + blocks * (8 * collapsed + size**2)
        per_draw = 50 * len(setup.base) + blocks * (200 + 10 * size**2 + size**3)
        self.costs = (20.0 + (used + 2) * per_row, 300.0 + used * per_draw)
        sweep = self.num_rows * self.costs[0] + self.costs[1]
        self.sweeps_per_draw = int(min(max(_DRAW_NANOSECONDS / sweep, 1), _MAX_SWEEPS_PER_DRAW))

    @property
    def extra_rows(self) -> int:
        """Rows read so far by the start and by split-merge proposals."""
        return int(self._clock[EXTRA_ROWS])

    def advance(self, num_draws: int, rows: int, global_draws: int = 1, thin: int = 1) -> Theta:
        if self._groups.labels[-1] < 0:
            self._start()
        # The globals are independent given the labels, so the last of several draws is all of them.
        record = self._run(num_draws, self.num_rows, rows, thin, _PROPOSALS, self._collapsed)
        return self._complete(record, int(random.bits(self._groups.state)) >> 2)

    def state(self) -> ChainState:
        groups, back = self._groups, self._rows.argsort()
        slots = groups.order[: groups.num_occupied[0]]
        numbers = np.full(len(groups.sizes) + 1, -1, np.int32)  # the last entry keeps -1 as it is
        numbers[slots] = np.arange(len(slots))
        arrays = {
            "labels": numbers[groups.labels[back]],
            "moments": self._moments.sums[slots],
            "concentrations": self._concentrations,
            "random": groups.state,
        }
        if self._setup.imputes:
            arrays["imputed"] = self._counts.codes[back][groups.gaps[back]].astype(np.int32)
        return {**arrays, "next_row": int(self._clock[NEXT_ROW])}

    def restore(self, state: ChainState) -> None:
        labels, occupied = state["labels"][self._rows], len(state["moments"])
        if labels.min() < -1 or labels.max() >= occupied or occupied > self._setup.limit:
            raise CheckpointError(
                "the saved chain has labels outside its components", kind="damaged"
            )
        if self._setup.imputes:
            codes = self._setup.codes.astype(np.int32)
            codes[codes == self._setup.num_values] = state["imputed"]
            if (codes < 0).any() or (codes > self._setup.num_values).any():
                raise CheckpointError(
                    "the saved chain has imputed values that are out of range", kind="damaged"
                )
            self._counts.codes[:] = codes[self._rows]
        self._grow(max(len(self._groups.sizes), RESERVED + occupied))
        groups = self._groups
        groups.labels[:] = np.where(labels < 0, -1, labels + RESERVED)
        groups.order[:], groups.num_occupied[:] = np.arange(RESERVED, len(groups.sizes)), occupied
        groups.sizes[:] = np.bincount(labels[labels >= 0] + RESERVED, None, len(groups.sizes))
        groups.state[:] = state["random"]
        self._concentrations[:] = state["concentrations"]
        self._moments.sums[RESERVED : RESERVED + occupied] = state["moments"]
        self._clock[NEXT_ROW] = state["next_row"] % self.num_rows
        self._counts.counts[:] = 0
        count_labels(groups.labels, self._counts)

    def _start(self) -> None:
        rows = min(_FIRST_ROWS, self.num_rows)
        while self._groups.labels[-1] < 0:
            sweeps = min(max(_STAGE_ROWS // rows, 1), _STAGE_SWEEPS)
            self._clock[NEXT_ROW] = 0
            self._run(1, rows, rows, sweeps, _STAGE_PROPOSALS if sweeps > 1 else 0, True)
            self._clock[EXTRA_ROWS] += rows * sweeps
            rows = _GROWTH * rows if rows < _STAGE_ROWS else self.num_rows
            rows = min(rows, self.num_rows)

    def _run(
        self, num_draws: int, num_rows: int, rows: int, thin: int, proposals: int, collapsed: bool
    ) -> DrawRecord:
        shape = (num_draws, self._setup.num_recorded)
        out = DrawRecord(
            np.zeros(num_draws, np.int64),
            np.zeros(num_draws, np.int64),
            np.zeros((num_draws, len(self._concentrations))),
            np.zeros(shape),
            np.zeros((*shape, len(self._setup.base))),
            np.zeros((*shape, *self._setup.scatter.shape)),
        )
        self._clock[:NEXT_ROW] = 0
        priors, plan = self._setup.priors, (num_rows, rows, thin, proposals, collapsed)
        while not advance_chain(self._groups, *self._parts(), priors, self._clock, out, *plan):
            self._grow(2 * len(self._groups.sizes))
        return out

    def _parts(self) -> tuple[CategoryCounts | None, NormalMoments | None]:
        counts, moments = self._counts, self._moments
        return counts if len(counts.beta) else None, moments if len(moments.prior) else None

    def _grow(self, slots: int) -> None:
        def longer(old: np.ndarray) -> np.ndarray:
            return np.concatenate([old, np.zeros((slots - len(old), *old.shape[1:]))])

        def grown(part: _Part, *names: str) -> _Part:
            arrays: dict[str, Any] = {name: longer(getattr(part, name)) for name in names}
            return part._replace(**arrays)

        added = np.arange(RESERVED + len(self._groups.order), slots)
        groups = self._groups._replace(order=np.concatenate([self._groups.order, added]))
        self._groups, self._counts, self._moments = (
            grown(groups, "sizes", "scores"),
            grown(self._counts, "counts", "logs"),
            grown(self._moments, "sums", "inverses", "constants"),
        )
