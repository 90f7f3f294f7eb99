import base64
import io
import sys
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
import torch
from scipy.integrate import trapezoid

from tests.support import make_filter, raises
from torchsmc import plots, regress
from torchsmc.cli.main import main
from torchsmc.models import LinearRegression


@pytest.fixture(scope="module")
def posterior(device):
    x = np.random.default_rng(0).normal(size=(300, 3))
    model = LinearRegression(2).to(device)
    return make_filter(model, 200, surrogate=False).fit((x[:, :2], x.sum(1)))


def test_marginals_follow_the_weights_at_any_scale(posterior):
    values = torch.linspace(0, 1, 200, dtype=torch.float64, device=posterior.model.device)
    log_weights = (values * (values < 0.9)).log().log_softmax(0)  # density 2x / 0.81 up to 0.9
    draws = {"$cost_in_$": torch.where(values < 0.9, 5 + 1e-6 * values, 1e9)}
    figure = plots.marginals(replace(posterior, _draws=draws, log_weights=log_weights))
    density, edges, _ = figure.axes[0].patches[0].get_data()
    mass, centres = density * np.diff(edges), (edges[1:] + edges[:-1]) / 2
    assert mass.sum() == pytest.approx(1)
    assert (mass @ centres - 5) * 1e6 == pytest.approx(0.6, abs=0.01)
    figure.savefig(io.BytesIO(), format="svg")  # the name is not read as a formula


def test_a_tables_fit_is_plotted_in_its_own_names():
    x, noise = np.random.default_rng(0).normal(size=(2, 100))
    fit = regress("y ~ size", {"size": x, "y": x + noise}, seed=0, progress=False)
    assert [axes.get_title() for axes in plots.marginals(fit).axes] == list(fit.coefficients)
    assert plots.ess(fit).axes[0].lines[0].get_xdata()[-1] == 100
    assert "size" in fit.named.map(lambda theta: {"size": theta["size"].exp()}).summary()
    with raises(TypeError, "wrong-type"):
        plots.accesses(fit.coefficients)


def test_marginals_pick_entries_by_name(posterior):
    def titles(names):
        return [axes.get_title() for axes in plots.marginals(posterior, names).axes]

    assert titles(None) == ["beta[0]", "beta[1]", "intercept", "sigma"]
    assert titles(["sigma", "beta[1]"]) == ["sigma", "beta[1]"]
    with raises(ValueError, "unknown-parameter"):
        titles("gamma")


def test_runs_are_drawn_with_their_rejuvenations(posterior):
    steps = posterior.history
    moves = np.diff([0, *(step.rejuvenations for step in steps)])
    moved = [step.num_rows for step, count in zip(steps, moves, strict=True) if count]
    ess, accesses = plots.ess(posterior).axes[0], plots.accesses(posterior).axes[0]
    assert ess.lines[0].get_ydata().tolist() == [step.ess for step in steps]
    rows, reads = accesses.lines[0].get_data()
    assert trapezoid(reads, rows) == pytest.approx(posterior.accesses)
    for axes in ess, accesses:
        assert [line[0, 0] for line in axes.collections[0].get_segments()] == moved != []
    assert ess.figure._repr_png_().startswith(b"\x89PNG")
    with raises(ValueError, "no-history"):
        plots.ess(replace(posterior, history=()))


def test_a_forest_shows_each_interval_beside_its_name(posterior):
    axes = plots.forest(posterior).axes[0]
    assert [label.get_text() for label in axes.get_yticklabels()] == ["beta[0]", "beta[1]", "sigma"]
    ends = np.array(axes.collections[0].get_segments())[:2, :, 0]
    np.testing.assert_allclose(ends.T, posterior.quantile([0.025, 0.975])["beta"].cpu().numpy())
    with raises(ValueError, "no-groupings"):
        plots.forest(posterior, "shop")


NAME = '"><script>$x_$'


@pytest.fixture(scope="module")
def table():
    random = np.random.default_rng(0)
    (x, noise), shop = random.normal(size=(2, 1600)), np.arange(1600) % 400
    y = 100 + 2 * x + x**2 + random.normal(size=400)[shop] + noise
    return pd.DataFrame({NAME: x, "shop": [f"<b>$_{k}$" for k in shop], "y": y})


@pytest.fixture(scope="module")
def fit(table, device):
    return regress(f"y ~ `{NAME}`", table, seed=0, progress=False, device=device)


@pytest.fixture(scope="module")
def multilevel(table, device):
    options = {"seed": 0, "progress": False, "device": device, "num_chains": 8, "num_draws": 100}
    return regress(f"y ~ `{NAME}` + (1 | shop)", table, **options)


def test_a_forest_of_many_levels_keeps_both_extremes(multilevel):
    means = {level: own["intercept"]["mean"] for level, own in multilevel.effects("shop").items()}
    axes = plots.forest(multilevel, "shop").axes[0]
    drawn, ends = axes.lines[0].get_xdata(), [max(means, key=means.get), min(means, key=means.get)]
    assert len(drawn) == 300 and drawn[[0, -1]].tolist() == [means[level] for level in ends]
    assert [label.get_text().replace("\\", "") for label in axes.get_yticklabels()] == ends
    with raises(ValueError, "unknown-parameter"):
        plots.forest(multilevel, "shop", names="x")


def test_the_prediction_is_the_least_squares_line_with_its_band(fit, table):
    axes = plots.prediction(fit, table, NAME).axes[0]
    x, mean = axes.lines[0].get_data()
    line, covariance = np.polyfit(table[NAME], table.y, 1, cov=True)
    sd = np.sqrt(np.einsum("in,ij,jn->n", [x, x**0], covariance, [x, x**0]))
    assert (abs(mean - np.polyval(line, x)) < 4.5 * sd / fit.posterior.ess**0.5).all()
    band = axes.collections[0].get_paths()[0].vertices
    # A 2.5% point of 1,000 draws is good to 0.085 sd, and so the width to 3%.
    assert np.ptp(band[band[:, 0] == x[0], 1]) == pytest.approx(3.92 * sd[0], rel=0.14)
    with raises(ValueError, "unknown-column"):
        plots.prediction(fit, table, "shop")


def test_curves_by_a_column_have_their_own_rows_and_bands():
    random = np.random.default_rng(0)
    x, g = random.uniform(size=400), np.array(["a", "b"] * 200)
    y = 5 + x * np.where(g == "a", 2, -6) + random.normal(0, np.where(g == "a", 0.1, 1))
    rows = {"x": x, "g": g, "y": y, "grade": np.digitize(y, [2, 5])}
    fit = regress("y ~ x * g; sigma ~ g", rows, seed=0, progress=False)
    axes = plots.prediction(
        fit, rows, "x", by="g", of="outcome", interval=0.9, show_rows=True
    ).axes[0]
    for k, level in enumerate("ab"):
        (grid, mean), (_, dots) = (line.get_data() for line in axes.lines[2 * k : 2 * k + 2])
        new = {"x": grid, "g": [level] * len(grid)}
        np.testing.assert_allclose(mean, fit.predict(new))
        assert sorted(dots) == sorted(y[g == level])
        band = axes.collections[2 * k + 1].get_paths()[0].vertices
        width = np.ptp(band[band[:, 0] == grid[80], 1])
        assert width == pytest.approx(3.29 * [0.1, 1][k], rel=4.5 / 400**0.5)
    sigmas = plots.prediction(fit, rows, "g", of="sigma").axes[0].lines[0].get_ydata()
    np.testing.assert_allclose(sigmas, [0.1, 1], rtol=4.5 / 400**0.5)
    with raises(ValueError, "conflict"):
        plots.prediction(fit, rows, "g", of="sigma", show_rows=True)
    fit = regress("grade ~ x + g", rows, family="ordinal", seed=0, progress=False)
    panels = plots.prediction(fit, rows, "x", by="g", show_rows=True).axes
    assert [axes.get_title() for axes in panels] == ["g=a", "g=b"]
    np.testing.assert_allclose(sum(line.get_ydata() for line in panels[1].lines[1::2]), 1)


def test_a_multilevel_prediction_is_the_populations_and_says_so(multilevel, table):
    axes, known = plots.prediction(multilevel, table, NAME).axes[0], multilevel.coefficients
    (x, mean), (intercept, slope, *_) = axes.lines[0].get_data(), known.values()
    line = intercept["mean"] + slope["mean"] * x
    assert (abs(mean - line) < 4.5 * (intercept["mcse"] + abs(x) * slope["mcse"])).all()
    assert "effects of shop" in axes.get_title()
    axes = plots.prediction(multilevel, table, "shop").axes[0]
    assert axes.lines[0].get_ydata().std() > 0.5 and "shop" not in axes.get_title()


def test_checks_are_drawn_in_the_tables_units(fit, table):
    check = fit.check(table)
    centres, shares = plots.outcomes(check).axes[0].lines[-1].get_data()
    counts = np.bincount(abs(table.y.to_numpy()[:, None] - centres).argmin(1))
    assert shares == pytest.approx(counts / len(table))
    bins = table.sort_values(NAME).groupby(np.arange(1600) // 80)
    x, gaps = plots.residuals(check, NAME).axes[0].lines[0].get_data()
    line = np.polyval(np.polyfit(table[NAME], table.y, 1), x)
    assert x == pytest.approx(bins[NAME].mean().to_numpy())
    # The median of 200 simulated means of 80 rows, whose sd is 2.
    assert gaps == pytest.approx(bins.y.mean().to_numpy() - line, abs=4.5 * 1.25 * 2 / 16000**0.5)
    means, ranks = plots.calibration(check).axes
    # Predictions that agree to four digits share a bin, which can take one row over an edge.
    gaps = np.abs(means.lines[0].get_ydata() - bins.y.mean().to_numpy())
    assert np.median(gaps) < 1e-4 and (gaps < bins.y.agg(np.ptp).to_numpy() / 80).all()
    assert ranks.lines[0].get_ydata().mean() == pytest.approx(1)
    with raises(TypeError, "wrong-type"):
        plots.outcomes(fit)


def test_each_class_gets_a_curve_and_a_panel(device):
    random = np.random.default_rng(0)
    rows = {"y": random.choice(["_a", "$b_$", "c"], 300), "g": random.choice(["u", "v"], 300)}
    fit = regress("y ~ g", rows, family="multinomial", seed=0, progress=False, device=device)
    figure = plots.prediction(fit, rows, "g")
    assert sum(line.get_ydata() for line in figure.axes[0].lines) == pytest.approx([1, 1])
    assert len(figure.legends[0].get_texts()) == len(plots.calibration(fit.check(rows)).axes) == 3
    figure.savefig(io.BytesIO(), format="svg")


def test_pareto_k_of_many_rows_is_bounded_and_keeps_the_worst(fit, table):
    k = torch.zeros(10**6, dtype=torch.float64)
    k[:700], k[123_457], k[-1] = torch.nan, 1.5, torch.inf
    fine, high, _ = plots.pareto_k(replace(fit.loo(table), pareto_k=k)).axes[0].lines
    assert len(fine.get_xdata()) <= 2000
    assert high.get_xydata().tolist() == [[123_457, 1.5], [999_999, 1.5]]


class Parsed(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.text += text


@pytest.fixture
def command(multilevel, table, tmp_path):
    multilevel.save(tmp_path / "fit.pt")
    table.to_csv(tmp_path / "<i>.csv", index=False)
    return ["check", str(tmp_path / "fit.pt"), str(tmp_path / "<i>.csv"), "--quiet"]


def test_the_report_needs_no_network_and_keeps_text_as_text(command, tmp_path, capsys):
    assert main([*command, "--out", str(tmp_path / "report.html")]) == 0
    source = (tmp_path / "report.html").read_text(encoding="utf-8")
    page, remedy = Parsed(source), f"try s(`{NAME}`)"
    assert remedy in capsys.readouterr().out
    assert all(part in page.text for part in (remedy, "<i>.csv", "sd(shop)", "elpd"))
    assert not {"script", "i", "a", "link", "svg"} & {tag for tag, _ in page.tags}
    images = [attributes for tag, attributes in page.tags if tag == "img"]
    assert len(images) == 7 and NAME in images[0]["alt"] and "://" not in source
    for image in images:
        assert set(image) == {"alt", "width", "src"}
        assert base64.b64decode(image["src"].removeprefix("data:image/png;base64,"))[1:4] == b"PNG"


def test_a_report_that_cannot_be_made_is_refused_at_once(command, tmp_path, capsys, monkeypatch):
    assert main([*command, "--out", command[2]]) == 1
    assert "would be overwritten" in capsys.readouterr().err
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    assert main([*command, "--out", str(tmp_path / "report.html")]) == 1
    output = capsys.readouterr()
    assert "[plots]" in output.err and not output.out and not list(tmp_path.glob("*report*"))
    assert main(command) == 0 and "nonlinear" in capsys.readouterr().out
