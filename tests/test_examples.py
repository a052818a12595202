import io
import runpy
from pathlib import Path

import matplotlib
import numpy as np
import pandas as pd
import pytest
from joblib import Parallel
from matplotlib import pyplot

from cqivformula import cqiv

EXAMPLES = Path(__file__).parents[1] / "examples"
pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")


@pytest.fixture
def run(monkeypatch, capsys):
    monkeypatch.syspath_prepend(EXAMPLES)

    def run(name, *arguments):
        monkeypatch.setattr("sys.argv", [name, *arguments])
        return runpy.run_path(
            EXAMPLES / name, run_name="__main__"
        ), capsys.readouterr().out

    return run


@pytest.mark.filterwarnings("error::cqivformula.CQIVWarning")
def test_labor_supply_prints_a_complete_table(run):
    names, printed = run("labor_supply.py")
    assert names["fit"].tidy().notna().all(axis=None)
    assert "753" in printed and "educ" in printed
    assert len(printed.splitlines()) < 30


@pytest.mark.slow
def test_the_quick_simulation_reports_every_cell(run, tmp_path):
    names, printed = run("simulation.py", "--quick", "--save", str(tmp_path))
    *tables, _ = printed.strip().split("\n\n")
    parts = dict(part.split("\n", 1) for part in tables)
    assert list(parts) == ["table1", *names["DESIGNS"]]
    saved = pd.read_csv(tmp_path / "simulation.csv")["design"].value_counts()
    for name, design in names["DESIGNS"].items():
        cells = len(design.quantiles) * len(design.estimators)
        cells += design.effect is not None
        if "qte" in design.estimators:  # the mean and, with a limit, the chance
            cells += 1 if "censor" in design.options else 2
        assert len(parts[name].splitlines()) - 2 == cells == saved[name]
    assert (tmp_path / "images/coverage.png").exists()
    # Medians of 20 samples are good to about half a point.
    gaps = pd.read_csv(io.StringIO(parts["table1"]), sep=r"\s+", skiprows=[1])["gap"]
    assert gaps.max() < 1.5


def test_the_manuals_table_is_that_of_the_simulations_cells(run):
    report, _ = run("simulation_report.py")
    docs = EXAMPLES.parent / "docs"
    cells = pd.read_csv(docs / "simulation.csv")
    assert report["summary"](cells) in (docs / "validation.md").read_text("utf-8")
    designs = report["DESIGNS"].items()
    planned = {(name, label) for name, d in designs for label in d.estimators}
    assert set(zip(cells["design"], cells["estimator"], strict=True)) <= planned


@pytest.mark.slow
def test_cqiv_removes_the_bias_that_cqr_and_qiv_each_keep(run):
    names, _ = run("simulation.py", "--quick", "homoskedastic")
    for label, biased in ("default", False), ("CQR", True), ("QIV", True):
        estimator = names["ESTIMATORS"][label]
        options = estimator.options | {"reps": 2}
        estimator = estimator._replace(samples=20, options=options)
        bias = names["performance"](Parallel(1), "homoskedastic", estimator)["bias"]
        assert (bias.abs() > 0.2).all() if biased else (bias.abs() < 0.03).all()


def test_the_quick_curves_lie_near_the_truth(run):
    _, printed = run("curve_coverage.py", "--quick")
    table = pd.read_csv(io.StringIO(printed))
    assert len(table) == 18 and table["rmse"].max() < 0.25


@pytest.mark.slow
@pytest.mark.filterwarnings("error::cqivformula.CQIVWarning")
def test_the_engel_example_has_four_estimators(run, engel, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with matplotlib.rc_context():
        _, printed = run("engel_curves.py")
    formula = "alcohol ~ logexp2 + nkids | logexp ~ logwages"
    assert (
        f"{cqiv(formula, engel, bootstrap=None).coef().loc['nkids', 0.5]:.4f}"
        in printed
    )
    table = (tmp_path / "engel_table.tex").read_text(encoding="utf-8")
    assert all(name in table for name in ("{CQIV}", "{QIV}", "{CQR}", "Tobit IV"))
    assert pyplot.imread(tmp_path / "engel_curves.png").std() > 0


def test_the_third_child_example_has_three_estimators(run):
    names, printed = run("third_child.py", "--quick")
    data, found = names["mothers"], names["models"].tidy().query("term == 'morekids'")
    assert found.notna().all(axis=None) and len(found) == 7
    # 2SLS by hand.
    x, z = (
        data[[first, *names["CONTROLS"]]].assign(one=1.0).to_numpy(float)
        for first in ("morekids", "samesex")
    )
    slope = np.linalg.solve(z.T @ x, z.T @ data["labinc"])[0]
    assert found["estimate"].iloc[-1] == pytest.approx(slope)
    assert "31,857" in printed


def test_the_quick_study_of_distributions_is_near_the_truth(run):
    _, printed = run("distribution_coverage.py", "--quick")
    table = pd.read_csv(io.StringIO(printed))
    assert table["result"].nunique() == 5 and (table["samples"] == 2).all()
    assert (table["bias"].abs() < 4 * table["mean_se"]).all()


def test_the_simulation_lists_its_parts(run, capsys):
    with pytest.raises(SystemExit):
        run("simulation.py", "--help")
    assert "%," in capsys.readouterr().out


def test_the_quick_study_of_misfit_follows_its_advice(run):
    _, printed = run("misfit.py", "--quick")
    assert "last_gap" in printed and "coarse heaps" in printed
