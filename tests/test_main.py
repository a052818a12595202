import os
import subprocess
import sys

import numba
import pytest

import cqivformula
from cqivformula import __main__ as command

LATER = """
import warnings, numpy as np
from numba.core import event
from cqivformula import CQIVWarning, cqiv, datasets, ivqr, qte, tobit
from cqivformula.solvers.compiled import KERNELS

warnings.simplefilter("ignore", CQIVWarning)
data = datasets.simulate(900, 3).assign(g=np.arange(900) % 40, k=np.arange(900) % 5)
data["offer"], data["t"] = 1 * (data.z > 0), 1 * (data.d > data.w)
options = {"censor": "c", "reps": 3}
with event.install_recorder("numba:compile") as compiles:
    for stage in "quantile", "ols", "distribution":
        fit = cqiv("y ~ w + C(k) | g | d ~ z", data, first_stage=stage, **options)
    fit = cqiv("y ~ w | d ~ z", data, quantiles=np.arange(1, 10) / 10, **options)
    fit.structural_quantiles({"d": [0, 1]}), fit.marginal_effects(), fit.predict(data)
    tobit("y ~ w | g | d ~ z", data, weak_iv=True, **options)
    ivqr("y ~ w | t ~ offer", data, **options)
    qte("y ~ w | t ~ offer", data, **options)
print(len(compiles.buffer), sum(not kernel.signatures for kernel in KERNELS))
"""


def run(*arguments, **env):
    line = [sys.executable, *arguments]
    return subprocess.check_output(line, env=os.environ | env, text=True)


@pytest.mark.slow
def test_afterwards_nothing_is_compiled():
    printed = run("-m", "cqivformula").splitlines()
    assert printed[0].split() == ["cqivformula", cqivformula.__version__]
    assert ["numba", numba.__version__] in [line.split() for line in printed]
    assert printed[-1] == "The solver is compiled and saved."
    # No compiling, though every kernel was used.
    assert run("-c", LATER).split() == ["0", "0"]


def test_a_solver_that_was_not_saved_is_a_failure(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["cqivformula"])
    monkeypatch.setattr(command, "call_every_kernel", lambda: None)
    monkeypatch.setattr(command, "KERNELS", [numba.njit(lambda: 0)])
    with pytest.raises(SystemExit, match="Set NUMBA_CACHE_DIR"):
        command.main()


def test_with_compiling_switched_off_the_versions_still_print():
    printed = run("-m", "cqivformula", NUMBA_DISABLE_JIT="1")
    assert "numpy" in printed and "Nothing is compiled" in printed
