import os
import shutil
import subprocess
import sys
import warnings
from pathlib import Path

import pytest

import cqivformula
from cqivformula.solvers.compiled import announcing_compiles, kernel

# The value 4, on a line through (0, 0) and (2, 1.5), by a small kernel that reads the
# first of those points through another file, matrix.py.
SCORE = """
{}
import numpy as np
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.ranks import _interpolate as f
x = Matrix(np.ones((1, 1)), np.empty((0, 1), np.int64), np.ones(1), 1)
found, betas = np.array([[2.0], [0], [2], [np.inf]]), np.array([[0.0], [2]])
scores = np.empty(1)
f(found, x, betas, np.array([0, 1.5]), np.array([4.0]), 0.0, 0.0, scores)
print(round(scores[0], 9))
print(len(f.stats.cache_hits))
"""
# Makes the first point (1, 0).
CHANGE = "total += x.values[j, i] * beta[j]", "total += 1.0"
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
"""


@pytest.fixture
def copy(tmp_path):
    ignore = shutil.ignore_patterns("*.nb[ic]", "matrix.*.pyc")
    shutil.copytree(cqivformula.__path__[0], tmp_path / "cqivformula", ignore=ignore)
    # Importing the rest of the package would be most of each process's time.
    (tmp_path / "cqivformula/__init__.py").write_text("")
    return tmp_path / "cqivformula/solvers"


def score(solvers: Path, first=""):
    """Return the answer from a new process, and whether it came from the cache."""
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", SCORE.format(first)]
    printed = subprocess.check_output(command, cwd=solvers.parents[1], env=env)
    return tuple(map(float, printed.split()))


@pytest.mark.slow
def test_a_change_to_any_solver_file_is_run(copy):
    assert [score(copy), score(copy)] == [(3, False), (3, True)]
    source = (copy / "matrix.py").read_text()
    (copy / "matrix.py").write_text(source.replace(*CHANGE))
    assert score(copy) == (4.5, False)
    assert len(list(copy.glob("__pycache__/*.nbi"))) == 1


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_full_disk_only_costs_the_cache(copy):
    assert score(copy, FULL_DISK) == (3, False)
    assert not list(copy.glob("__pycache__/*.nbc"))


# numba tries a temporary file to see whether it can write, as root always can.
ANOTHER_USER = """
import os, tempfile
os.environ["XDG_CACHE_HOME"] = os.path.abspath("home")
def refusing(*args, dir=None, create=tempfile.TemporaryFile, **kwargs):
    if str(dir).endswith("__pycache__"):
        raise PermissionError(dir)
    return create(*args, dir=dir, **kwargs)
tempfile.TemporaryFile = refusing
"""


@pytest.mark.skipif(sys.platform != "linux", reason="moves the user's cache")
def test_a_user_who_cannot_write_beside_the_package_has_a_cache_of_their_own(copy):
    assert [score(copy, ANOTHER_USER) for _ in range(2)] == [(3, False), (3, True)]
    assert not list(copy.glob("__pycache__/*.nbc"))


def test_a_kernel_works_where_nothing_can_be_cached():
    # Like a read-only install, source that has no file leaves numba no cache folder.
    namespace = {}
    exec("def double(x):\n    return 2 * x", namespace)
    assert kernel(namespace["double"])(4) == 8


@pytest.mark.slow
def test_a_change_inside_a_zip_file_is_run(copy, tmp_path):
    def zipped():
        archive = shutil.make_archive(tmp_path / "lib", "zip", tmp_path, "cqivformula")
        env = os.environ | {"PYTHONPATH": archive, "XDG_CACHE_HOME": str(tmp_path)}
        command = [
            sys.executable,
            "-P",
            "-c",
            SCORE.format("") + "print(f.py_func.__code__)",
        ]
        printed = subprocess.check_output(command, env=env, text=True)
        assert "lib.zip" in printed
        return float(printed.split()[0])

    assert zipped() == 3
    source = (copy / "matrix.py").read_text()
    (copy / "matrix.py").write_text(source.replace(*CHANGE))
    assert zipped() == 4.5


FITS = """
import warnings, numpy as np
from cqivformula import CQIVWarning, cqiv, datasets, tobit
warnings.simplefilter("ignore", CQIVWarning)
data = datasets.simulate(150).assign(g=np.arange(150) % 25)
options = {"censor": "c", "reps": 2, "n_jobs": 1}
fit = cqiv("y ~ w | d ~ z", data, n_grid=3, quantiles=np.arange(1, 10) / 10, **options)
found = [
    fit.draws,
    fit.structural_quantiles({"d": 1}).coef(),
    cqiv("y ~ d | g", data, quantiles=0.7, **options).draws,
    tobit("y ~ w | d ~ z", data, **options).draws,
]
found = np.concatenate([table.to_numpy().ravel() for table in found])
print(*found)
"""


@pytest.mark.slow
def test_the_kernels_run_as_python():
    env = os.environ | {"NUMBA_DISABLE_JIT": "1"}
    command = [sys.executable, "-W", "error::RuntimeWarning", "-c", FITS]
    printed, compiled = subprocess.check_output(command, env=env), {}
    with warnings.catch_warnings():
        exec(FITS, compiled)
    found = list(map(float, printed.split()))
    assert found == pytest.approx(compiled["found"], rel=1e-6, nan_ok=True)


def test_only_our_own_compiling_is_announced_and_only_once(capsys):
    def compile_in(module):
        namespace = {"__name__": module}
        exec("def double(x):\n    return 2 * x", namespace)
        assert kernel(namespace["double"])(4) == 8

    with announcing_compiles():
        compile_in("elsewhere")
        assert not capsys.readouterr().err
        compile_in("cqivformula.solvers.one")
        compile_in("cqivformula.solvers.two")
    assert capsys.readouterr().err.count("compiling its solver") == 1


INTERRUPTED = """
import os, signal, threading
from numba.core import event
from cqivformula import cqiv, datasets
from cqivformula.solvers.band import solve_bands

class Interrupter(event.Listener):
    def on_start(self, compiling):
        if compiling.data["dispatcher"] is solve_bands:
            threading.Timer(0.2, os.kill, (os.getpid(), signal.SIGINT)).start()

    def on_end(self, compiling):
        pass

signal.signal(signal.SIGINT, signal.default_int_handler)
event.register("numba:compile", Interrupter())
try:
    cqiv("y ~ d", datasets.simulate(100), censor=None, bootstrap=None)
except KeyboardInterrupt:
    print("stopped with", len(solve_bands.signatures), "compiled")
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="sends itself a signal")
def test_ctrl_c_does_not_wait_for_the_first_compile(tmp_path):
    env = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    printed = subprocess.check_output([sys.executable, "-c", INTERRUPTED], env=env)
    assert printed.strip() == b"stopped with 0 compiled"
