import shutil
import subprocess
import warnings

import numpy as np
import pytest

from cqivformula import CQIVWarning, cqiv, datasets

SIGNS = r"_%&#$\{}~^<>"


@pytest.fixture(scope="session")
def fits():
    """Fits at 1, 3 and 19 quantiles."""
    data = datasets.simulate(600, 4)
    grids = {1: 0.5, 3: [0.25, 0.5, 0.75], 19: np.arange(1, 20) / 20}
    return {
        count: cqiv("y ~ w | d ~ z", data, censor="c", quantiles=u, reps=20)
        for count, u in grids.items()
    }


@pytest.fixture(scope="session")
def awkward():
    """A fit whose names and categories are what markup languages stumble on."""
    levels = ["!", SIGNS, "$x^2$", "<b>é ü ñ ç Ž ő</b>", '[a]|*--"α']
    data = datasets.simulate(600, 4).assign(g=np.tile(levels, 120))
    data = data.rename(columns={"w": f"w {SIGNS}", "y": "$é_y$ %"})
    formula = f"`$é_y$ %` ~ `w {SIGNS}` + g | d ~ z"
    return cqiv(formula, data, censor="c", quantiles=[0.4, 0.6], reps=10)


@pytest.fixture(scope="session")
def gappy():
    """A fit whose first quantile fails: most rows are censored whatever x is."""
    rng = np.random.default_rng(0)
    x = rng.uniform(size=800)
    data = {"x": x, "y": np.maximum(0.2 * x + rng.normal(size=800), 0)}
    with pytest.warns(CQIVWarning, match="no estimate"):
        return cqiv("y ~ x", data, quantiles=[0.1, 0.7, 0.8, 0.9], reps=20)


@pytest.fixture(scope="session")
def dummies():
    data = datasets.simulate(1500).assign(g=np.arange(1500) % 40)
    with warnings.catch_warnings(action="ignore", category=CQIVWarning):
        return cqiv("y ~ w + C(g) | d ~ z", data, censor="c", first_stage="ols", reps=5)


@pytest.fixture
def pdflatex(tmp_path):
    """Compile with booktabs alone, check that it fits the page, and return the log."""
    if shutil.which("pdflatex") is None:
        pytest.skip("pdflatex is not installed (Debian: texlive-latex-recommended)")

    def compile_(*pieces, points=10):
        head = rf"\documentclass[{points}pt]{{article}}\usepackage{{booktabs}}"
        head += r"\begin{document}"
        source = "\n".join([head, *pieces, r"\end{document}"])
        (tmp_path / "t.tex").write_text(source, encoding="utf-8")
        command = ["pdflatex", "-interaction=nonstopmode", "-no-shell-escape", "t.tex"]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, timeout=120)
        log = (tmp_path / "t.log").read_text(encoding="latin-1")
        assert done.returncode == 0, log
        for fault in ("Overfull", "Float too large", "Missing character"):
            assert fault not in log, log
        return log

    return compile_
