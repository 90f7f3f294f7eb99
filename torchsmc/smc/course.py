"""What the default fit asks of a way to keep up with the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence

from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.density.target import Factor, Geometry
from torchsmc.smc.discounting import widen_by_stages
from torchsmc.smc.engine import Attempt, Engine, Stage, Stages
from torchsmc.smc.state import State, Surrogate
from torchsmc.smc.step import FoldStep
from torchsmc.smc.tempering import Path, equalise, temper
from torchsmc.smc.weighing import Weights


class Course(ABC):
    """It has no state but the engine's."""

    #: Whether a fold may leave its error to the sample, rather than keep many rows.
    leans_on_sample: bool
    #: The largest share of the rows that a fold of them all may keep.
    most_kept: float

    @abstractmethod
    def step_rows(self, state: State, stream: Stream) -> int: ...

    @abstractmethod
    def absorb(self, step: FoldStep, stream: Stream) -> Attempt:
        """Take in the step's block. False if the next course must, and has been given the cloud."""

    @abstractmethod
    def settle(self, engine: Engine, stream: Stream) -> Attempt:
        """End on equally weighted draws of the surrogate's posterior.

        True if all rows were folded just there, so that folding them again cannot help.
        """

    def widen(self, engine: Engine, discount: float) -> Stages:
        """Discount the absorbed rows, before `absorb` takes in new ones."""
        return widen_by_stages(engine, discount)

    def move_along(self, engine: Engine, path: Path, weights: Weights) -> Stages:
        """Where the `weights` of the whole path cannot be trusted."""
        yield from temper(engine, path, weights.increment)
        if weights.miss_a_tail:
            yield Stage(None, path.at(1), must_move=True)
        yield from equalise(engine, path.likelihood)

    @abstractmethod
    def locate(self, engine: Engine, likelihood: Sequence[Factor]) -> Geometry | None:
        """The posterior under another likelihood, if one mode can stand for it."""

    @abstractmethod
    def switch_to(self, engine: Engine, surrogate: Surrogate, near: Geometry) -> Stages:
        """Replace the surrogate by one whose posterior is about `near`, and settle there."""

    @abstractmethod
    def start_afresh(self, engine: Engine, rows: Rows) -> Attempt:
        """Draw a new cloud for the posterior of all `rows`, unless the old one can lead there."""
