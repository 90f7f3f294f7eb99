"""The filter's loop: Figure 5 of Ridgeway and Madigan (2003)."""

from collections.abc import Callable

from torchsmc.data.stream import Stream
from torchsmc.density.rows import Rows
from torchsmc.smc.engine import Engine, Stages
from torchsmc.smc.run import FilterRun


def filter_loop(
    run: FilterRun,
    plan: Callable[[Engine, Rows], Stages],
    stream: Stream | None = None,
    goes_on: Callable[[], bool] = lambda: True,
) -> None:
    """Take steps until `stream` ends. Without one, take a single step that has no new rows.

    `plan` says how a step reaches its new target: in one stage if the weights can bear that, and
    otherwise in several. It makes each stage after the one before has been carried out.
    """
    while True:
        engine = run.draft()
        rows = run.take_rows(engine, stream)  # 1. Take rows.
        if stream and not rows.num_rows:
            return
        for stage in plan(engine, rows):
            engine.reweight(stage)  # 2. Reweight.
            if stage.must_move or (stage.target and engine.is_depleted()):  # 3. Test the ESS.
                cloud = engine.resample(stage.num_particles)  # 4. Resample.
                engine.move(cloud, stage)  # 5. Move.
        run.commit(engine, rows, stream)
        if not stream or not (engine.has_put_back or goes_on()):
            return
