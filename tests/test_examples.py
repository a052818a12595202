import io
import runpy
from pathlib import Path

import pandas as pd
import pytest
from joblib import Parallel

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


def test_labor_supply_prints_a_complete_table(run):
    names, printed = run("labor_supply.py")
    assert names["fit"].tidy().notna().all(axis=None)
    assert "753" in printed and "control(nwifeinc)" in printed


def test_the_quick_simulation_reports_every_cell(run, tmp_path):
    names, printed = run("simulation.py", "--quick", "--save", str(tmp_path))
    parts = dict(part.split("\n", 1) for part in printed.strip().split("\n\n"))
    assert list(parts) == ["table1", *names["DESIGNS"]]
    saved = pd.read_csv(tmp_path / "simulation.csv")["design"].value_counts()
    for name, design in names["DESIGNS"].items():
        cells = len(design.quantiles) * len(design.estimators or names["ESTIMATORS"])
        assert len(parts[name].splitlines()) - 2 == cells == saved[name]
    assert (tmp_path / "images/coverage.png").exists()
    # Medians of 20 samples are good to about half a point.
    gaps = pd.read_csv(io.StringIO(parts["table1"]), sep=r"\s+", skiprows=[1])["gap"]
    assert gaps.max() < 1.5


def test_cqiv_removes_the_bias_that_cqr_and_qiv_each_keep(run):
    names, _ = run("simulation.py", "--quick", "homoskedastic")
    for label, biased in ("default", False), ("CQR", True), ("QIV", True):
        estimator = names["ESTIMATORS"][label]._replace(samples=20, reps=2)
        bias = names["performance"](Parallel(1), "homoskedastic", estimator)["bias"]
        assert (bias.abs() > 0.2).all() if biased else (bias.abs() < 0.03).all()
