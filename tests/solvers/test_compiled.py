import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import cqivformula
from cqivformula.solvers.compiled import kernel

# The mean of 1, 2 and 6, by a kernel that calls others in matrix.py.
MEAN = """
import numpy as np
from cqivformula.solvers.least_squares import least_squares as f, solve_normal
from cqivformula.solvers.matrix import Matrix
{}
x = Matrix(np.ones((1, 3)), np.empty((0, 3), np.int64), np.ones(3), 1)
print(round(f(x, np.array([1.0, 2, 6]), np.ones(3))[0], 9))
print(len(solve_normal.stats.cache_hits))
"""
FULL_DISK = """
import resource, signal
signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
resource.setrlimit(resource.RLIMIT_FSIZE, (10, 10))
"""


@pytest.fixture
def copy(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    shutil.copytree(cqivformula.__path__[0], tmp_path / "cqivformula", ignore=ignore)
    return tmp_path / "cqivformula/solvers"


def mean(solvers: Path, first=""):
    """Return the answer from a new process, and whether it came from the cache."""
    env = {k: v for k, v in os.environ.items() if k != "NUMBA_CACHE_DIR"}
    command = [sys.executable, "-B", "-c", MEAN.format(first)]
    printed = subprocess.check_output(command, cwd=solvers.parents[1], env=env)
    return tuple(map(float, printed.split()))


def test_a_change_to_any_solver_file_is_run(copy):
    assert [mean(copy), mean(copy)] == [(3, False), (3, True)]
    source = (copy / "matrix.py").read_text()
    (copy / "matrix.py").write_text(source.replace("+= scale * a[j]", "= -7.0"))
    assert mean(copy) == (-7, False)
    assert len(list(copy.glob("__pycache__/*.nbi"))) == 1


@pytest.mark.parametrize("suffix", ["nbi", "nbc"])
def test_an_empty_cache_file_is_replaced(copy, suffix):
    mean(copy)
    (file,) = copy.glob(f"__pycache__/*.{suffix}")
    file.write_bytes(b"")
    assert [mean(copy), mean(copy)] == [(3, False), (3, True)]


@pytest.mark.skipif(sys.platform == "win32", reason="needs a limit on file sizes")
def test_a_full_disk_only_costs_the_cache(copy):
    assert mean(copy, FULL_DISK) == (3, False)
    assert not list(copy.glob("__pycache__/*.nbc"))


def test_a_kernel_works_where_nothing_can_be_cached():
    # Like a read-only install, source that has no file leaves numba no cache folder.
    namespace = {}
    exec("def double(x):\n    return 2 * x", namespace)
    assert kernel(namespace["double"])(4) == 8
