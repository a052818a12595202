import os
import subprocess
import sys

import numpy as np

from cqivformula.solvers.compiled import kernel
from cqivformula.solvers.first_use import first_use

FIT = """
import joblib
from cqivformula import cqiv, datasets
from cqivformula.solvers.band import solve_bands
joblib.cpu_count = lambda: 2
cqiv("y ~ w | d ~ z", datasets.simulate(), censor="c", reps=2, progress=True)
print(len(solve_bands.stats.cache_hits))
"""


def test_a_first_fit_says_why_it_waits_and_shares_the_work(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    first, second = (
        subprocess.run([sys.executable, "-c", FIT], env=env, capture_output=True)
        for _ in range(2)
    )
    assert [run.stderr.count(b"compiling its solver") for run in (first, second)] == [
        1,
        0,
    ]
    # The cache was empty, so only the helper can have filled it.
    assert first.stdout.split() == [b"1"]


def test_other_code_that_compiles_is_not_announced(capsys):
    namespace = {"__name__": "elsewhere"}
    exec("def double(x):\n    return 2 * x", namespace)
    with first_use(watched=True, parallel=False):
        assert kernel(namespace["double"])(np.int64(4)) == 8
    assert not capsys.readouterr().err
