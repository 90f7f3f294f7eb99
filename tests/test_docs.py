"""The manual's examples run and are right, its links lead somewhere, and it lists every name."""

import re
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from scipy import special, stats

import torchsmc
from docs.tools.public import MODULES, public_objects
from docs.tools.rerun_tutorial import with_output
from torchsmc.density.cloud import Cloud

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
# These run in tests of their own, which also check their answers.
CHECKED = [ROOT / "docs" / f"{name}.md" for name in ("rejuvenators", "gibbs", "time-series")]
REJUVENATORS, GIBBS, TIME_SERIES = CHECKED


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.S | re.M)


def run_examples(page):
    namespace = {"__name__": "example"}
    for example in examples(page):
        exec(compile(example, str(page), "exec"), namespace)
    return SimpleNamespace(**namespace)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if examples(p) and p not in CHECKED], ids=lambda page: page.stem
)
def test_examples_run(page, example_sandbox):
    run_examples(page)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    text = re.sub(r"```.*?```|`[^`]*`", "", page.read_text(encoding="utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        linked = page.parent / path if path else page
        assert linked.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", linked.read_text(encoding="utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


@pytest.fixture(scope="module")
def source():
    return "".join(file.read_text(encoding="utf-8") for file in ROOT.glob("torchsmc/**/*.py"))


def test_pages_that_the_source_names_exist(source):
    named = {ROOT / page for page in re.findall(r"docs/[\w/-]+\.md", source)}
    assert named and named <= set(PAGES)


def test_listed_kinds_of_warning_exist(source):
    first_cells = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/warnings.md").read_text("utf-8"), re.M)
    listed = set(re.findall(r"`(.*?)`", "".join(first_cells)))
    assert (
        listed
        and listed - set(re.findall(r'(?:Problem|cls|_doubt\w*)\(\s*"([\w-]+)"', source)) == set()
    )


@pytest.mark.parametrize("module", MODULES)
def test_api_page_lists_every_public_name(module):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    assert [name for name in public_objects(module) if not re.search(rf"`{name}\b", page)] == []


def test_rerunning_a_page_replaces_its_output():
    page = "```python\nx = 2\n```\n\nThen:\n\n```python\nprint(x + 1)\n```\n\n```text\n{}\n```\n"
    assert with_output(page.format("stale")) == page.format(3)


def midpoints(low, high, count):
    return low + (np.arange(count) + 0.5) * (high - low) / count


def prior_grid(*priors, count):
    """Points that each stand for the same mass of these independent priors."""
    axes = [prior.ppf(midpoints(0, 1, count)) for prior in priors]
    return [values.ravel() for values in np.meshgrid(*axes)]


def assert_matches(posterior, log_masses, means):
    """`log_masses` are prior mass × likelihood on a grid, and `means` the parameters there."""
    weights = special.softmax(log_masses)
    for name, values in means.items():
        error = np.abs(posterior.mean[name].numpy() - values @ weights)
        assert (error < 4.5 * posterior.mcse[name].numpy()).all(), name
    # An error of a few hundredths for bridge sampling, and as much again for the grid.
    if not posterior.num_chains:
        assert posterior.log_evidence == pytest.approx(special.logsumexp(log_masses), abs=0.2)


def autoregression_by_quadrature(series):
    """Over sigma, with the coefficients integrated out in closed form."""
    y, x = series[2:], np.c_[series[1:-1], series[:-2], np.ones(len(series) - 2)]
    sigma, width = midpoints(0.8, 1.2, 400), 0.001
    precision = x.T @ x / sigma[:, None, None] ** 2 + np.eye(3) / 2.5**2
    pull = x.T @ y / sigma[:, None] ** 2
    mean = np.linalg.solve(precision, pull[..., None])[..., 0]
    log_masses = (
        stats.norm.logpdf(y, 0, sigma[:, None]).sum(1)
        + ((mean * pull).sum(1) - np.linalg.slogdet(precision * 2.5**2)[1]) / 2
        + np.log(stats.halfcauchy(scale=2.5).pdf(sigma) * width)
    )
    return log_masses, {"beta": mean.T[:2], "intercept": mean.T[2], "sigma": sigma}


def garch_by_quadrature(returns):
    level, shock, split = prior_grid(stats.lognorm(1), stats.beta(1, 2), stats.uniform, count=50)
    shares = np.stack([shock, (1 - shock) * split, (1 - shock) * (1 - split)])
    variance, log_masses = level, -np.log(len(level))
    for value in returns:
        log_masses = log_masses - (np.log(2 * np.pi * variance) + value**2 / variance) / 2
        variance = shares[0] * value**2 + shares[1] * variance + shares[2] * level
    return log_masses, {"level": level, "shares": shares}


def gaussian_process_by_quadrature(t, y):
    scale, small = stats.lognorm(1), stats.lognorm(1, scale=np.exp(-1))
    length, height, noise = prior_grid(scale, scale, small, count=60)
    log_masses = np.full(len(length), -np.log(len(length)))
    for value in np.unique(length):
        at = length == value
        spectrum, vectors = np.linalg.eigh(np.exp(-((t[:, None] - t) ** 2) / (2 * value**2)))
        variances = height[at, None] ** 2 * spectrum + noise[at, None] ** 2
        log_masses[at] += stats.norm.logpdf(y @ vectors, 0, np.sqrt(variances)).sum(1)
    return log_masses, {"length": length, "height": height, "noise": noise}


def test_time_series_examples_match_quadrature(example_sandbox):
    page = run_examples(TIME_SERIES)
    series, returns = page.series.double().numpy(), page.returns.double().numpy()
    assert_matches(page.autoregression, *autoregression_by_quadrature(series))
    assert_matches(page.garch, *garch_by_quadrature(returns))
    points = page.times.numpy(), page.values.numpy()
    assert_matches(page.process, *gaussian_process_by_quadrature(*points))


@pytest.mark.parametrize("along_rows", [torch.diff, lambda y: y.cumsum(0)])
def test_dependent_rows_are_sent_to_the_page_on_time_series(along_rows):
    class Walk(torchsmc.Model):
        def log_prob(self, theta, y):
            return -((along_rows(y) - theta["drift"][:, None]) ** 2)

    model = Walk({"drift": torch.distributions.Normal(0.0, 1.0)})
    with pytest.raises(ValueError, match=TIME_SERIES.relative_to(ROOT).as_posix()):
        torchsmc.ParticleFilter(model, seed=0, progress=False).fit(torch.arange(20.0))


def test_latent_model_example_matches_quadrature(example_sandbox):
    page = run_examples(GIBBS)
    on, rate = prior_grid(stats.uniform, stats.uniform, count=200)
    frequencies = np.bincount(page.counts.long().numpy(), minlength=11)
    counts = np.arange(11)[:, None]
    chances = on * stats.binom.pmf(counts, 10, rate) + (1 - on) * (counts == 0)
    log_masses = frequencies @ np.log(chances) - np.log(len(on))
    assert_matches(page.chains, log_masses, {"on": on, "rate": rate})


def test_rejuvenator_example_leaves_a_skewed_target_invariant(example_sandbox):
    """In clouds of four, where a step that depends on the particle that it moves shows most."""
    move = run_examples(REJUVENATORS).DifferentialEvolution().move
    generator = torch.default_generator
    target = SimpleNamespace(log_prob=lambda positions: (positions - positions.exp()).sum(1))
    starts = torch.empty(2000, 4, 1, dtype=torch.float64).exponential_().log()
    ends = starts.clone()
    for cloud in ends:
        for _ in range(5):
            cloud[:] = move(Cloud(cloud, None, target.log_prob(cloud)), target, generator)
    assert (ends != starts).double().mean() > 0.3
    # A log exponential variable has the variance π²/6.
    spreads = ends.var(1)
    assert abs(spreads.mean() - np.pi**2 / 6) < 4.5 * spreads.std() / len(spreads) ** 0.5
    assert stats.kstest(ends.exp().flatten(), "expon").pvalue > 1e-4
