import functools
import json
import subprocess
import sys
import time
import warnings
from pathlib import Path

import joblib
import numpy as np
import pytest
import statsmodels.api as sm
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import gamemetrics as gm
from gamemetrics.montecarlo import MonteCarloResults
from tests.core import sticky

run = functools.partial(gm.monte_carlo, progress=False)


def sample(seed, n=10, mean=1.0):
    return np.random.default_rng(seed).normal(mean, 1, n)


def fit_mean(y):
    return sm.OLS(y, np.ones(len(y))).fit()


def t_test(y):
    return stats.ttest_1samp(y, 0)


def experiment(seed):
    params = {"phi": 0.7, "delta": 0.5, "lambda": 1, "rho": 0}
    return gm.ewa.simulate(gm.games.pursue_evade(), params, n_pairs=8, n_periods=30, seed=seed)


def fit_ewa(data):
    columns = {"subject": "subject", "period": "period", "role": "role", "pair": "pair"}
    held = {"rho": 0, "n0": 1, "a0": 0}
    return gm.EWALearning.from_formula("action ~ 1", data, game=gm.games.pursue_evade(), **columns, fixed=held).fit()


def test_statistics_match_the_sampling_theory_of_a_mean():
    study = run(sample, fit_mean, 1000, true={"0": 1}, tests={"one": lambda res: res.t_test([[1]])})
    row, sd = study.table().loc["0"], 10**-0.5
    expected = {"mean": 1, "median": 1, "sd": sd, "rmse": sd, "coverage": 0.95}
    errors = {"mean": sd, "median": 1.253 * sd, "sd": sd / 2**0.5, "rmse": sd / 2**0.5, "coverage": 0.218}
    for name, value in expected.items():
        assert row[name] == pytest.approx(value, abs=3 * errors[name] / 1000**0.5)
        assert row[f"{name}_se"] == pytest.approx(errors[name] / 1000**0.5, rel=0.25)
    rates = study.rejection_rates().loc["one"]
    assert rates["rate"] == pytest.approx(stats.nct.sf(stats.t.ppf(0.975, 9), 9, 10**0.5), abs=3 * rates["rate_se"])
    assert "coverage" in str(study) and "<table" in study._repr_html_()
    assert study.plot_density().axes[0].get_xlabel() == "0"


def test_a_bare_name_gives_the_truth_of_its_cells_and_members():
    names = ["phi[a]", "fit: a0(R)[b]", "a0(L)", "logit(phi):age"]
    study = run(sample, lambda y: dict.fromkeys(names, y.mean()), 2, true={"phi": 1, "a0": 2, "a0(L)": 3, "logit": 4})
    assert_allclose(study.table()["true"], [1, 2, 3, np.nan])


def test_failures_are_counted_and_shown():
    def estimate(y):
        if y[0] > 2:
            raise ArithmeticError("too large")
        return {"mean": y.mean()}

    with pytest.warns(gm.ConvergenceWarning, match="of 50 replications failed"):
        study = run(sample, estimate, 50)
    assert study.n_failed > 0 and all(sample(seed)[0] > 2 for seed in study.failures["seed"])
    assert study.table().loc["mean", "n"] == 50 - study.n_failed and "ArithmeticError: too large" in str(study)
    with pytest.raises(ValueError, match="failed in all 3 .*ZeroDivisionError"):
        run(sample, lambda y: 1 // 0, 3)


def test_divergent_fits_are_counted():
    def estimate(data):
        return sticky.build(data.assign(y=data["arm"] == "a")).fit()

    with pytest.warns(gm.ConvergenceWarning, match="2 diverged"):
        study = run(sticky.simulate, estimate, 2)
    assert study.table()["n"].max() == 0 and study.table(include_failed=True)["n"].min() == 2


def test_workers_and_back_end_do_not_matter():
    from distributed import Client, LocalCluster

    serial = run(experiment, fit_ewa, 6, seed=5).estimates
    assert serial["phi"].nunique() == 6
    assert_frame_equal(run(experiment, fit_ewa, 6, seed=5, n_jobs=2).estimates, serial)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address="127.0.0.1:0")
    with cluster, Client(cluster) as client, joblib.parallel_config(backend="dask"):
        assert_frame_equal(run(experiment, fit_ewa, 6, seed=5).estimates, serial)
        assert sum(client.run(lambda dask_worker: dask_worker.state.executed_count).values()) >= 6
        res = fit_ewa(experiment(0))
        draws = res.bootstrap(4, progress=False).draws
    assert_frame_equal(draws, res.bootstrap(4, progress=False).draws)


def slow_mean(y):
    time.sleep(0.01)
    return y.mean()


def test_a_killed_study_resumes(tmp_path):
    code = f"from tests.test_montecarlo import *; run(sample, slow_mean, 10**5, folder={str(tmp_path)!r})"
    file = tmp_path / "replications.jsonl"
    with subprocess.Popen([sys.executable, "-c", code], cwd=Path(__file__).parent.parent) as process:
        while process.poll() is None and not (file.exists() and file.read_text().count("\n") >= 5):
            time.sleep(0.01)
        process.kill()
    saved = MonteCarloResults.load(tmp_path).reps
    with file.open("a") as stream:
        stream.write('{"index": 99999, "se')
    resumed = run(sample, slow_mean, saved + 5, folder=tmp_path)
    assert_frame_equal(resumed.estimates, run(sample, np.mean, saved + 5).estimates)
    assert [json.loads(line)["index"] for line in file.read_text().splitlines()] == list(range(saved + 5))


@pytest.mark.parametrize(
    "change",
    [{"seed": 1}, {"simulate": functools.partial(sample, n=11)}, {"estimate": np.median}, {"true": {"estimate": 2}}],
    ids=lambda change: next(iter(change)),
)
def test_a_folder_of_another_design_is_refused(tmp_path, change):
    study = {"simulate": functools.partial(sample, n=10), "estimate": np.mean, "reps": 3, "folder": tmp_path}
    run(**study)
    with pytest.raises(ValueError, match="another design"):
        run(**{**study, **change})


def test_a_folder_with_other_files_is_refused(tmp_path):
    (tmp_path / "thesis.tex").touch()
    with pytest.raises(ValueError, match="no study's folder"):
        run(sample, np.mean, 3, folder=tmp_path)


def test_power_matches_the_noncentral_t(tmp_path):
    options = {"alternative": {"mean": 0.5}, "null": {"mean": 0}, "reps": 400, "progress": False, "folder": tmp_path}
    study = gm.power(sample, t_test, {"n": [10, 40]}, **options)
    table, n = study.table, np.array([10, 40])
    assert_allclose(table["size"], 0.05, atol=3 * 0.011)
    assert_allclose(table["power"], stats.nct.sf(stats.t.ppf(0.975, n - 1), n - 1, 0.5 * n**0.5), atol=3 * 0.023)
    assert study.gains().loc[0, ["factor", "value", "choices_ratio"]].tolist() == ["n", 40, 4]
    assert "power" in str(study) and study.plot("n").axes[0].get_xlabel() == "n"
    assert_frame_equal(gm.power(sample, t_test, {"n": [10, 40]}, **options).table, table)


@pytest.mark.parametrize("wrong", [lambda y: t_test(y).pvalue < 0.05, lambda y: 2.5, lambda y: (2.5, 0.01)])
def test_what_is_no_p_value_is_refused(wrong):
    with pytest.raises(TypeError, match="p-value"):
        run(
            sample,
            lambda y: {str(i): value for i, value in enumerate(y)},
            2,
            tests={"t": lambda d: wrong([*d.values()])},
        )
    with pytest.raises(ValueError, match="p-value"):
        gm.power(sample, wrong, {"n": [10]}, alternative={"mean": 3}, reps=2, progress=False)


def test_a_p_value_may_be_an_array_of_one():
    study = run(sample, fit_mean, 3, tests={"t": lambda fit: fit.pvalues})
    assert_allclose(study.pvalues["t"], run(sample, t_test, 3).pvalues["test"])


def test_power_shows_fits_that_did_not_converge():
    def test(y):
        warnings.warn("not converged", gm.ConvergenceWarning, stacklevel=1)
        return t_test(y)

    with pytest.warns(gm.ConvergenceWarning, match="6 replications"):
        study = gm.power(sample, test, {"n": [5, 10]}, alternative={"mean": 1}, reps=3, progress=False)
    assert "ConvergenceWarning in 6 replications" in str(study)


def test_power_curves_run_left_to_right():
    study = gm.power(sample, t_test, {"n": [20, 5, 10]}, alternative={"mean": 1}, reps=2, progress=False)
    assert list(study.plot("n").axes[0].lines[0].get_xdata()) == [5, 10, 20]
