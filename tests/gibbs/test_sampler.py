import gc
import pickle
import weakref

import numpy as np
import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch.utils.data import DataLoader

from tests.latent_models import (
    Blurred,
    Coins,
    assert_moments,
    assert_same_draws,
    make_chains,
    make_sampler,
)
from tests.support import raises, warns
from torchsmc import DataError, InferenceError, InferenceWarning, LatentModel, Posterior
from torchsmc.kernels.compiler import torch_twins
from torchsmc.models import LDA, BayesianLasso, LogisticRegression

HEADS = np.array([4.0, 4, 0, 4, 2, 3, 4])
short_run = pytest.mark.filterwarnings("ignore::torchsmc.InferenceWarning")


@pytest.mark.parametrize("size", [7, 3, 1, 1 / 3])
def test_every_batch_size_leaves_the_enumerated_posterior(size, device):
    model = Coins().to(device)
    chains = make_chains(model, HEADS, 3000)
    draws = chains.advance(1, size, thin=25 * chains.iterations_per_sweep(size))
    assert_moments(draws.values(), model.answer(HEADS))


def test_default_fit_matches_the_closed_form_and_reports_diagnostics(device):
    model = Blurred(1.0).to(device)
    y = model.rows(2000)
    posterior = make_sampler(model).fit(y)
    assert_moments([posterior.draws["mu"].reshape(3, -1)], model.answer(y))
    assert posterior.exact and posterior.num_rows == 2000
    assert posterior.summary().split()[5:7] == ["r_hat", "tau"]
    objective = posterior.info["objective"]
    assert len(objective) > 1 and posterior.info["batch_size"] == min(objective, key=objective.get)


@short_run
def test_rows_are_counted_once_for_all_chains():
    posterior = make_sampler(Blurred(), batch_size=10).fit(np.zeros(40), 6, 5, thin=2)
    assert posterior.accesses == 40 + 5 * 40 + 6 * 2 * 10
    assert posterior.evaluations == 3 * posterior.accesses


@short_run
def test_one_seed_gives_one_result_from_any_form_of_data_and_leaves_torch_alone():
    model = Blurred()
    y, before = model.rows(2000), torch.get_rng_state()
    first = make_sampler(model).fit(y, 20, 5)
    assert torch.equal(before, torch.get_rng_state())
    for data in (DataLoader(torch.tensor(y), batch_size=64), iter(np.array_split(y, 3))):
        assert_same_draws(first, make_sampler(model).fit(data, 20, 5))
    assert not torch.equal(first.draws["mu"], make_sampler(model, seed=1).fit(y, 20, 5).draws["mu"])


@short_run
def test_recorded_costs_repeat_a_timed_run():
    model = Blurred()
    timed = make_sampler(model, costs="measured", batch_size=[50, 200]).fit(model.rows(200), 20, 5)
    again = make_sampler(model, costs=timed.info["costs"], batch_size=[50, 200])
    assert torch.equal(timed.draws["mu"], again.fit(model.rows(200), 20, 5).draws["mu"])


@short_run
@pytest.mark.parametrize(("costs", "expected"), [((1, 1e6), 256), ((1, 1e-6), 16)])
def test_costs_decide_the_batch_size(costs, expected):
    model = Blurred(0.3)
    sampler = make_sampler(model, costs=costs, batch_size=[16, 256])
    assert sampler.fit(model.rows(256), 20, 5).info["batch_size"] == expected


def test_chains_that_disagree_give_a_warning():
    model = Blurred(100.0)
    with warns(InferenceWarning, "chains-disagree", "mu"):
        make_sampler(model, batch_size="full").fit(model.rows(5000), 50, 0)


def test_too_few_draws_give_a_warning():
    with warns(InferenceWarning, "too-few-draws"):
        assert make_sampler(Coins()).fit(HEADS, 2, 0).r_hat["share"].isnan()


@short_run
def test_draws_are_thinned_to_fit_in_memory():
    sampler = make_sampler(Coins(), max_bytes=40 * 3 * 2 * 8)
    assert len(sampler.fit(HEADS, 40, 0).log_weights) == 3 * 40
    longer = sampler.fit(HEADS, 160, 0)
    assert (len(longer.log_weights), longer.info["thin"]) == (3 * 40, 4)


@short_run
def test_tensorboard_holds_the_diagnostics_and_the_objective(tmp_path, capsys):
    model = Blurred(1.0)
    sampler = make_sampler(model, batch_size=[0.5, 2, 8], log_dir=tmp_path, progress=True)
    posterior = sampler.fit(model.rows(8), 80, 5)
    events = EventAccumulator(str(tmp_path)).Reload()
    assert 0 < events.Scalars("work/accesses")[0].value < posterior.accesses
    curve, objective = events.Scalars("search/objective"), posterior.info["objective"]
    assert [event.step for event in curve] == [-2, 2, 8]
    assert [event.value for event in curve] == pytest.approx([objective[m] for m in (0.5, 2, 8)])
    assert events.Scalars("gibbs/ess")[-1].value == pytest.approx(posterior.ess)
    assert events.Scalars("gibbs/r_hat")[-1].value == pytest.approx(float(posterior.r_hat["mu"]))
    assert "80/80" in capsys.readouterr().err


@short_run
def test_posterior_can_be_saved_pickled_and_freed(tmp_path):
    posterior = make_sampler(Coins()).fit(HEADS, 20, 0)
    posterior.save(tmp_path / "posterior.pt")
    assert Posterior.load(tmp_path / "posterior.pt", Coins()).summary() == posterior.summary()
    assert pickle.loads(pickle.dumps(posterior.r_hat)) == dict(posterior.r_hat)
    gc.disable()
    try:
        watcher = weakref.ref(posterior)
        del posterior
        assert watcher() is None
    finally:
        gc.enable()


@short_run
@pytest.mark.parametrize("name", ["user", "probit", "identity", "lda"])
def test_nothing_is_made_on_the_default_device(name):
    rows = np.random.default_rng(0).normal(size=(12, 2)), np.arange(12) % 2
    with torch.device("meta"):
        if name == "user":
            model, data = Coins(), HEADS
        else:
            model, data = (
                (LDA(3, 2), [[0, 1], [2]]) if name == "lda" else (BayesianLasso(2, name), rows)
            )
        results = [make_sampler(model, batch_size=[1, 4]).fit(data, 8, 1)]
        with torch_twins():
            results.append(make_sampler(model, batch_size=4).fit(data, 8, 1))
        assert all("r_hat" in posterior.summary() for posterior in results)


@pytest.mark.parametrize(
    "options",
    [{"batch_size": size} for size in (0, -1, 2.5, 0.4, "all", [], ["full"], float("nan"), True)]
    + [{"costs": costs} for costs in ("fast", (1,), (0, 1))]
    + [{"num_chains": 0}],
)
def test_bad_settings_are_refused_by_name(options):
    with pytest.raises(ValueError, match=next(iter(options)).replace("_", ".")):
        make_sampler(Coins(), **options)


def test_unsuitable_models_and_data_are_refused():
    class Unfinished(LatentModel):
        sample_latents = Coins.sample_latents

    with raises(TypeError, "no-conditionals", "model"):
        make_sampler(LogisticRegression(2))
    with raises(TypeError, "no-conditionals", "model"):
        make_sampler(Unfinished(Coins().priors))
    with raises(ValueError, "no-collapsed-sampler", "collapsed"):
        make_sampler(Coins(), collapsed=True).fit(HEADS)
    with raises(DataError, "no-rows"):
        make_sampler(Coins()).fit(HEADS[:0])
    with raises(DataError, "bad-row", saying="row 1"):
        make_sampler(Coins()).fit(np.array([1, np.nan]))


@pytest.mark.parametrize(
    ("method", "spoil", "error", "message"),
    [
        ("sample_latents", lambda z: z.T, ValueError, "sample_latents must return"),
        ("statistics", lambda s: {**s, "rows": 7}, ValueError, "'rows' is not one"),
        ("sample_globals", lambda t: {"mu": t["mu"][:, None]}, ValueError, "must return shapes"),
        ("sample_globals", lambda t: {"mu": t["mu"] * np.nan}, InferenceError, "of mu"),
    ],
)
def test_faulty_conditionals_are_named(method, spoil, error, message):
    faulty = type("Faulty", (Blurred,), {method: lambda *a: spoil(getattr(Blurred, method)(*a))})
    with pytest.raises(error, match=message):
        make_sampler(faulty()).fit(HEADS)


def test_a_model_needs_no_log_prob(tmp_path):
    model = type("Bare", (Blurred,), {"log_prob": LatentModel.log_prob})(0.3)
    first = make_sampler(model, checkpoint=tmp_path / "run.pt").fit(HEADS, 200, 5)
    assert_same_draws(first, make_sampler(model).load(tmp_path / "run.pt").posterior)
