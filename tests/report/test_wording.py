import shutil
import subprocess
import sys
from pathlib import Path

import cqivformula
from cqivformula.report import wording

SCRIPT = """
import sys, warnings
from cqivformula import compare, datasets, load, tobit
warnings.simplefilter("ignore")
data = datasets.simulate(300).eval("y = 100 * (y - c)")
fit = tobit("y ~ w + d", data, reps=5)
models = {
    "a": fit.marginal_effects("d"),
    "b": fit.marginal_effects("d", on="probability"),
    "c": fit.marginal_effects("d", elasticity=True),
}
old = load(sys.argv[1])
print(compare(models).to_markdown(stats=["nobs", "effect_on"], layout="columns"))
print(old.to_markdown(stats=["nobs", "f", "n_strata"], layout="columns"))
print(old.summary(), models["b"].to_list()[0].__maketables_depvar__)
for other in "bc":
    try:
        compare(models).difference("a", other)
    except ValueError:
        print("refused")
"""


def test_other_labels_change_nothing_else(tmp_path):
    package = Path(cqivformula.__path__[0])
    shutil.copytree(package, tmp_path / "cqivformula")
    source = (package / "report/wording.py").read_text("utf-8")
    chance, _ = wording.OUTCOMES["probability"]
    for label in {*wording.STATS.values(), *wording.MEASURES.values(), chance}:
        source = source.replace(f'"{label}"', f'"{label.upper()}"')
    (tmp_path / "cqivformula/report/wording.py").write_text(source, "utf-8")
    command = [sys.executable, "-c", SCRIPT, package.parent / "tests/data/format3.zip"]
    usual, reworded = (
        subprocess.check_output(command, cwd=folder, encoding="utf-8")
        for folder in (package.parent, tmp_path)
    )
    assert "OBSERVATIONS" in reworded and "OBSERVATIONS" not in usual
    assert reworded.lower() == usual.lower()
    assert usual.count("refused") == 2
