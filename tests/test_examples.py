"""Every example runs, the studies and benchmarks in their quick modes, and so does the manual. Nothing is timed."""

import ast
import math
import re
import subprocess
import sys
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch
from scipy import stats

from examples import common, custom_preconditioner, deep_kernel, quickstart
from examples.benchmarks import datasets, sampled_totals, simulated_survey
from gpytorch_vecchia import aggregate, fit
from gpytorch_vecchia.estimators import VecchiaGPRegressor

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
TUTORIALS = sorted(ROOT.glob("docs/tutorials/*.md"))
INSTALLED = {"gpytorch_vecchia", "gpytorch", "linear_operator", "numba", "numpy", "scipy", "sklearn", "torch", "tqdm"}
INSTALLED |= {"formulaic", "narwhals", "pandas"}
pytestmark = pytest.mark.filterwarnings("ignore:.*(faiss|Tight layout|constrained_layout).*")


def quick(name, folder, *arguments):
    return import_module(f"examples.{name}").main(["--quick", "--figures", str(folder), *map(str, arguments)])


def test_quickstart(tmp_path):
    errors = quickstart.main(["--stride", "4", "--output", str(tmp_path / "maps.png")])
    assert errors.square().mean().sqrt() < 80  # The elevations' standard deviation is 162.
    assert (tmp_path / "maps.png").stat().st_size > 10_000


@pytest.mark.slow
def test_a_users_preconditioner_agrees_with_cholesky():
    (exact, _), (value, diagnostics) = custom_preconditioner.main()
    assert diagnostics.preconditioner == "DampedPreconditioner" and abs(value - exact) < 4 * diagnostics.standard_error


@pytest.mark.slow
def test_the_deep_kernel_beats_the_plain_one():
    scores = deep_kernel.main(["--quick"])
    assert scores["deep kernel"] < scores["plain ARD kernel"] - 0.05


@pytest.mark.slow
@pytest.mark.skipif(find_spec("botorch") is None, reason="BoTorch is optional")
def test_an_acquisition_function_finds_the_peak():
    output = subprocess.check_output([sys.executable, ROOT / "examples" / "bayesian_optimisation.py"], text=True)
    assert float(output.split()[-1]) < 0.08


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "check"),
    [
        ("preconditioners", lambda errors: errors[0.05, "auto"] < errors[0.05, "vadu"]),
        ("variances", lambda errors: min(errors, key=errors.get) == "auto"),
        ("bias", lambda means: 0.4 < means[0] < 0.85 and means[0] < means[1] and abs(means[1] - 0.9) < 0.15),
        ("neighbors", lambda rows: abs(rows[0][0] - rows[1][0]) < 3),
        ("estimation", lambda columns: (columns[2] < 1).all()),
    ],
)
def test_the_papers_studies(name, check, tmp_path):
    assert check(quick(f"paper.{name}", tmp_path))
    assert (tmp_path / f"{name}.png").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    [
        "speed",
        "hard_cases",
        "profile_sweeps",
        "device",
        "components",
        "calibration",
        "kernels",
        "workloads",
        "defaults",
    ],
)
def test_benchmarks_print_a_table(name, tmp_path, capsys):
    if name == "speed":
        pytest.importorskip("gpboost")
    quick(f"benchmarks.{name}", tmp_path)
    table = capsys.readouterr().out
    assert table.count("\n|") >= 4 and " nan" not in table


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # The quick surveys are tiny.
def test_the_study_of_intervals(tmp_path, capsys):
    pytest.importorskip("pyro")
    found = quick("benchmarks.intervals", tmp_path)
    truth, _, lower, upper = np.concatenate([rows[:, :4] for kind in found["cover"].values() for rows in kind]).T
    assert len(found["cover"]) == 7 and ((lower < truth) & (truth < upper)).mean() > 0.7
    assert math.isfinite(found["nuts"]) and " nan" not in capsys.readouterr().out


@pytest.mark.slow
def test_a_barely_seen_field_leaves_a_total_its_size():
    """Its variance, range and persistence are each wide, and most of their joint extremes are ruled out."""
    tows, grid, _ = simulated_survey.simulate("persistent", 83, [0, 1, 2, 4, 6], 8, 120, (14, 14))
    survey = VecchiaGPRegressor(formula=simulated_survey.FORMULAS["persistent"], family="tweedie").fit(tows)
    index = survey.aggregate(grid, by="year", seed=83)
    assert (index.mean / index.estimate - 1).abs().max() < 0.25


@pytest.mark.slow
def test_the_benchmark_of_answers(tmp_path):
    found = quick("benchmarks.answers", tmp_path)
    assert len(found) == 10 and all(0 < ratio < math.inf for ratio in found.values())
    p_values = import_module("examples.benchmarks.answers").p_values("poisson", 4, 0.7, 0)
    assert ((p_values >= 0) & (p_values <= 1)).all()


@pytest.mark.slow
def test_the_benchmark_of_mixed_models(tmp_path):
    found = quick("benchmarks.mixed", tmp_path)
    assert len(found) == 6 and all(0 < seconds < math.inf for seconds in found.values())


@pytest.mark.slow
def test_totals_with_uncertain_parameters_agree_with_a_long_chain():
    """The ends are those of `sampled_totals.by_nuts` with 6,000 steps."""
    x, y, cells, regions = sampled_totals.data(0)
    fit(common.objective(model := sampled_totals.model(x, y)), progress=False)
    totals = aggregate(model, cells, by=regions, num_samples=20_000, seed=0, parameter_uncertainty=True)
    right = np.array([[15.4, 12.7, 7.4], [33.7, 68.7, 92.9]])
    assert (abs(np.stack(totals.interval(0.9)) - right) < 0.1 * np.diff(right, axis=0)).all()


@pytest.mark.slow
def test_the_threads_benchmark_finds_a_bound(tmp_path, two_threads):
    found = quick("benchmarks.threads", tmp_path)
    assert found["steps"] > 1 and 1 < found["path"] <= 16 and math.isfinite(found["share"])


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_the_scaling_benchmark_measures_a_case():
    assert all(0 < value < math.inf for value in import_module("examples.benchmarks.scaling").measure(300, 100))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*the borders cut")  # The quick modes have small blocks.
def test_the_blocks_benchmark(tmp_path):
    (found,) = quick("benchmarks.blocks", tmp_path)
    assert found["largest shift of an estimate (standard errors)"] < 1 and found["the same near borders"] < 0.2


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads peak memory from /proc")
def test_the_benchmark_of_mapped_data(tmp_path):
    (found,) = quick("benchmarks.large", tmp_path)
    assert found["converged"] and found["latent RMSE"] < 0.3 and found["coverage of 95% intervals"] > 0.85


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the loopback interface's counters")
def test_the_ranks_benchmark_runs_under_torchrun(tmp_path, monkeypatch):
    monkeypatch.chdir(ROOT)
    costs = quick("benchmarks.ranks", tmp_path)
    assert len(costs) == 5 and costs["value and gradient"][2] > 0


@pytest.mark.slow
def test_the_real_data_benchmark(data_folder, tmp_path):
    pytest.importorskip("gpboost")
    rows = quick("benchmarks.real_data", tmp_path, data_folder, "--sets", "lucas_house")
    assert rows["lucas_house", "ours"][0] == pytest.approx(rows["lucas_house", "GPBoost"][0], rel=0.02)
    assert all(math.isfinite(row[1]) for row in rows.values()) and len(rows) == 4


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # The thinned data are sparse.
def test_the_structured_data_benchmark(data_folder, tmp_path):
    pytest.importorskip("gpboost")
    rows = quick("benchmarks.structured_data", tmp_path, data_folder, "--budget", 1, "--method", "cholesky")
    assert rows["king_county", "ours"] == pytest.approx(rows["king_county", "GPBoost"], abs=0.03)
    assert all(map(math.isfinite, rows.values())) and rows["letter", "ours"] < math.log(26) - 1


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:fit did not converge")  # The quick mode caps iterations.
def test_the_satellite_kernels(data_folder, tmp_path):
    rmse, *_ = quick("benchmarks.satellite_kernels", tmp_path, data_folder)
    assert rmse < datasets.load(data_folder, "heaton_satellite").y_test.std()


def blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(encoding="utf-8"), re.DOTALL)


def imports(code):
    for node in ast.walk(ast.parse(code)):
        if isinstance(node, ast.Import):
            yield from (alias.name.partition(".")[0] for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield (node.module or ".").partition(".")[0]


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Runs a page's Python blocks in order, in an empty folder, and gives their variables and the page's text."""
    monkeypatch.chdir(tmp_path)

    def run_page(page):
        scope, text = {"__name__": __name__}, page.read_text(encoding="utf-8")
        for block in blocks(page):
            exec(compile(block, page.name, "exec"), scope)
        plt.close("all")
        if page in TUTORIALS:  # The pictures that it shows are the ones that its code draws.
            shown = re.findall(r"\]\(\.\./figures/([^)]+)", text)
            assert shown and sorted(shown) == sorted(path.name for path in tmp_path.glob("*.png"))
        return SimpleNamespace(**scope | {"text": text})

    return run_page


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_each_page_needs_only_what_is_installed(page):
    """A plain install has no `examples`, and any further package must be named on the page."""
    text = page.read_text(encoding="utf-8")
    included = [(page.parent / name).read_text(encoding="utf-8") for name in re.findall(r"literalinclude} (\S+)", text)]
    needed = {name for code in blocks(page) + included for name in imports(code)}
    named = {name for names in re.findall(r"`pip install ([\w ]+)`", text) for name in names.split()}
    for first, second in re.findall(r"`pip install (\w+)-(\w+)", text):
        named |= {first, f"{first}_{second}"}  # As in pyro-ppl, and in sentence-transformers
    assert needed - sys.stdlib_module_names <= INSTALLED | named - {"examples", "tests"}


@pytest.mark.parametrize("page", PAGES + TUTORIALS, ids=lambda page: page.name)
def test_each_pages_links_lead_to_files(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", prose)
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_the_readme_and_the_index_list_every_page():
    readme, index = ((ROOT / name).read_text(encoding="utf-8") for name in ("README.md", "docs/index.md"))
    names = {page.relative_to(ROOT / "docs").with_suffix("").as_posix() for page in PAGES[1:] + TUTORIALS} - {"index"}
    assert names <= set(index.splitlines()) and names <= set(re.findall(r"\(docs/([^)]+)\.md\)", readme))


@pytest.mark.slow
@pytest.mark.parametrize("page", PAGES[1:], ids=lambda page: page.name)
def test_the_code_on_each_page_runs(page, run):
    model = getattr(run(page), "model", None)
    if isinstance(model, torch.nn.Module):
        assert all(torch.isfinite(parameter).all() for parameter in model.parameters())


def test_the_code_in_the_readme(run):
    page = run(ROOT / "README.md")
    assert page.classifier.score(page.X_test, page.y_test) > 0.9
    assert page.probability.shape == (5,) and ((page.probability > 0) & (page.probability < 1)).all()


@pytest.mark.slow
def test_the_deep_kernel_tutorial(run):
    page = run(ROOT / "docs/tutorials/deep-kernel.md")
    assert page.scores["deep"] < page.scores["stationary"] - 0.04
    assert page.errors["deep"] < 0.65 * page.errors["stationary"]
    long, short = (model.covar_module.base_kernel.lengthscale for model in (page.deep, page.stationary))
    assert long > 2 * short
    north = page.maps["True log mean"] > 1.5
    assert torch.corrcoef(torch.stack([page.maps["Learned height"], north.double()]))[0, 1].abs() > 0.95


@pytest.mark.slow
def test_the_classifier_tutorial(run):
    page = run(ROOT / "docs/tutorials/classifier.md")
    truth, exact, small, large = page.losses.values()
    assert [truth, exact, small, large] == pytest.approx([0.516, 0.545, 0.549, 0.521], abs=0.002)
    _, exact, small, _ = page.maps.values()
    assert np.abs(exact - small).mean() < 0.03 and small.std() > exact.std()
    assert all(np.abs(curve.prob_true - curve.prob_pred).max() < 0.06 for curve in page.curves)


@pytest.mark.slow
def test_the_embeddings_tutorial(run):
    pytest.importorskip("sentence_transformers")
    page = run(ROOT / "docs/tutorials/embeddings.md")
    print(page.scores, page.areas)
    (accuracy, loss, confidence), peer = page.scores.values()
    assert accuracy > peer[0] and loss < peer[1] - 0.03 and abs(confidence - accuracy) < 0.04
    deviation, doubt = page.areas.values()
    assert deviation > 0.7 and deviation > doubt


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::linear_operator.utils.warnings.NumericalWarning")  # Training is cut short.
def test_the_benchmark_of_deep_kernels(data_folder, tmp_path):
    parts = ["steps", "deep_letter", "default_letter", "one_point"]
    found = quick("benchmarks.deep", tmp_path, data_folder, "--seconds", 1, "--parts", *parts)
    assert len(found) == 8 and np.isfinite(np.concatenate(list(found.values()))).all()
    assert found["letter", "ours"][0] > 75


@pytest.mark.slow
def test_a_rehearsal_of_the_gpus_stages(tmp_path, monkeypatch, capsys):
    pytest.importorskip("triton")
    monkeypatch.chdir(ROOT)
    verdicts = quick("benchmarks.device", tmp_path, "--rehearse")
    assert list(verdicts.values()) == ["passed"] * 10 and capsys.readouterr().out.count("× |") == 4


@pytest.mark.slow
def test_the_survey_tutorial(run):
    page = run(ROOT / "docs/tutorials/survey.md")
    assert round((page.tows.catch == 0).mean(), 2) == 0.58
    shown, truth = page.estimates.to_frame()[-6:], [1, 24, 0.7, 24, 6, 1.5]
    assert ((shown.estimate - truth).abs() < 2.5 * shown.std_error).all()
    residuals = page.panels_of_residuals[1].lines[0].get_ydata()
    assert stats.kstest(residuals, "norm").pvalue > 0.01
    assert all(stats.pearsonr(residuals, column).pvalue > 0.01 for column in (page.tows.depth, page.tows.depth**2))
    assert ((page.curve.lower < page.true_curve) & (page.true_curve < page.curve.upper)).all()
    mean, stddev = page.latent.mean.numpy(), page.latent.stddev.numpy()
    assert np.corrcoef(mean, page.truth)[0, 1] > 0.8 and np.corrcoef(mean, stddev)[0, 1] < -0.6
    low, high = page.totals.interval()
    assert ((low.numpy() < page.true_totals) & (page.true_totals < high.numpy())).all()
    assert ((high - low) / page.totals.mean).numpy() == pytest.approx(0.5, abs=0.12)
    assert page.totals.mean.argmax() == page.true_totals.argmax() == 5


@pytest.mark.slow
def test_the_mixed_models_tutorial(run):
    page = run(ROOT / "docs/tutorials/mixed-models.md")
    models = page.models.loc[list(page.effects)]
    assert models.aic.is_monotonic_decreasing
    assert (models.delta_loo > 2 * models.delta_loo_error).tolist() == [True, False, False]
    shown, truth = page.table.to_frame()[5:9], [-0.5, 8, 0.3, -0.67]
    assert ((shown.lower < truth) & (truth < shown.upper)).all()
    assert list(page.table.to_frame().df[:6]) == pytest.approx([39] * 6, rel=0.02)  # 42 patients less three diets
    lower, upper = page.forecast.interval(0.9)
    assert upper[1] - lower[1] > 3 * (upper[0] - lower[0])
