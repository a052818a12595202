import ast
import inspect
import subprocess
import sys
from dataclasses import asdict
from pathlib import Path

import cqivformula
from cqivformula.options import Options

PACKAGE = Path(cqivformula.__file__).parent
LAYERS = [
    *("stata", "api", "results", "estimates", "report", "formula", "estimator"),
    *("solvers", "datasets", "options", "errors", "arrays"),
]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name.split(".") for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from ([*node.module.split("."), alias.name] for alias in node.names)


def test_imports_point_down_and_formulaic_stays_in_its_layer():
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        layer = path.relative_to(PACKAGE).parts[0].removesuffix(".py")
        for library, *parts in imports(path):
            assert library != "formulaic" or layer == "formula", path
            if library == "cqivformula":
                assert LAYERS.index(parts[0]) >= LAYERS.index(layer), path


def test_importing_loads_no_slow_library():
    code = "import cqivformula, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cqivformula.api" in loaded
    assert not {"matplotlib", "cvxpy", "dask", "distributed", "pooch"} & set(loaded)


def test_the_defaults_of_cqiv_are_those_of_its_options():
    parameters = inspect.signature(cqivformula.cqiv).parameters
    defaults = {name: parameters[name].default for name in asdict(Options())}
    assert defaults | {"quantiles": (defaults["quantiles"],)} == asdict(Options())
