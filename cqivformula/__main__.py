"""Print the versions that a bug report needs, and compile the solver ahead of time."""

import argparse
import platform
import re
import sys
import warnings
from importlib import metadata
from typing import Any

import numpy as np

from cqivformula import datasets
from cqivformula.api import cqiv
from cqivformula.errors import CQIVWarning
from cqivformula.solvers.compiled import KERNELS, is_on_disk
from cqivformula.version import __version__

# These matter to a report, though no line of pyproject.toml requires them.
_INDIRECT = ("llvmlite", "distributed")
_NO_CACHE = (
    "The solver works, but could not be saved, so each process will compile it anew. "
    "Set NUMBA_CACHE_DIR to a folder that can be written to and has room."
)


def main() -> None:
    """Run ``python -m cqivformula``."""
    argparse.ArgumentParser("python -m cqivformula", description=__doc__).parse_args()
    # First, so that a report has them even if compiling fails.
    for name, version in versions().items():
        print(f"{name:<15}{version}")
    if not KERNELS:
        print("\nNothing is compiled, because NUMBA_DISABLE_JIT is set.")
        return
    print("\nCompiling whatever is not yet compiled...", flush=True)
    call_every_kernel()
    if not all(is_on_disk(kernel) for kernel in KERNELS):
        sys.exit(_NO_CACHE)
    print("The solver is compiled and saved.")


def versions() -> dict[str, str]:
    """Return the versions of this library, of Python, and of what it depends on."""
    found = {
        "cqivformula": __version__,
        "Python": f"{platform.python_version()}, {platform.python_implementation()}",
        "System": platform.platform(),
    }
    requirements = metadata.requires("cqivformula") or []
    needed = [line for line in requirements if "extra ==" not in line]
    names = {re.split(r"[^\w.-]", line)[0] for line in [*needed, *_INDIRECT]}
    for name in sorted(names):
        try:
            found[name] = metadata.version(name)
        except metadata.PackageNotFoundError:
            found[name] = "not installed"
    return found


def call_every_kernel() -> None:
    """Make a few small fits, which between them use all of the solver."""
    data = datasets.simulate(600)
    data["firm"] = np.arange(len(data)) % 30
    options: dict[str, Any] = {"censor": "c", "reps": 2, "n_jobs": 1, "progress": False}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQIVWarning)
        fit = cqiv("y ~ w | d ~ z", data, **options)
        fit.structural_quantiles({"d": 1.0})
        cqiv("y ~ w | d ~ z", data, first_stage="ols", **options)
        cqiv("y ~ w | d ~ z", data, first_stage="distribution", **options)
        cqiv("y ~ w | firm | d ~ z", data, **options)


if __name__ == "__main__":
    main()
