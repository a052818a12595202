import ast
import inspect
import subprocess
import sys
from collections import Counter
from dataclasses import asdict
from graphlib import TopologicalSorter
from pathlib import Path

import cqivformula
from cqivformula.options import Options

PACKAGE = Path(cqivformula.__file__).parent
LAYERS = [
    *(
        "__main__",
        "stata",
        "api",
        "results",
        "effects",
        "estimates",
        "report",
        "formula",
        "data",
        "estimator",
    ),
    *("solvers", "datasets", "options", "notes", "errors", "arrays"),
    "version",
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
            assert library != "formulaic" or path.name == "formulaic_parts.py", path
            if library == "cqivformula":
                assert LAYERS.index(parts[0]) >= LAYERS.index(layer), path
                if layer in ("estimates", "report"):
                    assert parts[0] not in (
                        "formula",
                        "data",
                        "estimator",
                        "solvers",
                    ), path


def test_no_modules_import_each_other():
    files = {
        path.relative_to(PACKAGE.parent).with_suffix("").parts: path
        for path in PACKAGE.rglob("*.py")
    }

    def module(name):
        choices = (tuple(name), tuple(name[:-1]), (*name[:-1], "__init__"))
        return next(choice for choice in choices if choice in files)

    graph = {
        name: {module(n) for n in imports(path) if n[0] == "cqivformula"}
        for name, path in files.items()
        if name != ("cqivformula", "__init__")
    }
    assert len(list(TopologicalSorter(graph).static_order())) == len(graph)


def test_only_the_ways_in_name_an_estimator():
    for path in PACKAGE.rglob("*.py"):
        named = {tuple(parts[1:3]) for parts in imports(path)}
        if named & {("estimator", name) for name in ("cqiv", "ivqr", "qte", "tobit")}:
            assert path == PACKAGE / "api.py"


def test_no_two_types_share_a_name():
    names = Counter()
    for path in PACKAGE.rglob("*.py"):
        for node in ast.parse(path.read_text("utf-8")).body:
            target = node.targets[0] if isinstance(node, ast.Assign) else node
            name = getattr(target, "name", getattr(target, "id", ""))
            names[name] += name[:1].isupper() and not name.isupper()
    assert names["Record"] == 1 and max(names.values()) == 1, names.most_common(3)


def test_importing_loads_no_slow_library():
    code = "import cqivformula, sys; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], text=True).split()
    assert "cqivformula.api" in loaded
    assert not {"matplotlib", "cvxpy", "dask", "distributed", "pooch"} & set(loaded)


def test_the_defaults_of_cqiv_are_those_of_its_options():
    parameters = inspect.signature(cqivformula.cqiv).parameters
    defaults = {name: parameters[name].default for name in asdict(Options())}
    assert defaults | {"quantiles": (defaults["quantiles"],)} == asdict(Options())
