"""The options of `cqiv()` that do not depend on the data."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from cqivformula import checks
from cqivformula.errors import CQIVError

CI_METHODS = ("normal", "symmetric", "percentile")
MAX_QUANTILES = 1000
MAX_REPEATS = 100_000

_EXAMPLE = ", such as 0.5 for the median"
_LINKS = ("probit", "logit")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "censor_side": ("left", "right"),
    "first_stage": ("quantile", "distribution", "ols"),
    "first_stage_link": _LINKS,
    "first_stage_rank": ("interpolate", "grid"),
    "selection_link": _LINKS,
    "bootstrap": ("weighted", "nonparametric", None),
    "reselect": (True, False),
    "ci_method": CI_METHODS,
    "progress": ("auto", True, False),
    "compat": (None, "stata"),
}
_WHOLE: dict[str, tuple[int, float]] = {
    "n_grid": (2, MAX_REPEATS),
    "extra_steps": (0, MAX_REPEATS),
    "reps": (2, MAX_REPEATS),
    "seed": (0, np.inf),
}


@dataclass(frozen=True)
class Options:
    """Checked options, named and defined as the arguments of `cqiv()`."""

    quantiles: tuple[float, ...] = (0.5,)
    censor_side: str = "left"
    first_stage: str = "quantile"
    first_stage_controls: str | None = None
    first_stage_link: str = "probit"
    first_stage_rank: str = "interpolate"
    n_grid: int = 50
    selection_link: str = "probit"
    selection_terms: str | None = None
    drop1: float = 0.10
    drop2: float = 0.03
    extra_steps: int = 0
    bootstrap: str | None = "weighted"
    reps: int = 200
    reselect: bool = True
    seed: int = 777
    level: float = 0.95
    ci_method: str = "normal"
    solver: str = "auto"
    n_jobs: int = -1
    progress: bool | str = "auto"
    compat: str | None = None


def check_options(**fields: Any) -> Options:
    """Return the options in their standard form, or say which one is not valid."""
    return Options(**{name: _check(name, value) for name, value in fields.items()})


def _check(name: str, value: Any) -> Any:
    if name in _CHOICES:
        return checks.choice(name, value, _CHOICES[name])
    if name in _WHOLE:
        more = " For no bootstrap, pass bootstrap=None." if name == "reps" else ""
        return checks.whole(name, value, *_WHOLE[name], more)
    if name in ("drop1", "drop2", "level"):
        return checks.share(name, value, zero=name != "level")
    if name in ("first_stage_controls", "selection_terms"):
        return _terms(name, value)
    return {"quantiles": _quantiles, "solver": _solver, "n_jobs": _n_jobs}[name](value)


def _terms(name: str, value: Any) -> str | None:
    if not (value is None or (isinstance(value, str) and value.strip())):
        checks.refuse(name, value, 'Give terms as one string, such as "x1 + x2".')
    return None if value is None else str(value)


def _n_jobs(value: Any) -> int:
    if not (checks.number(value).is_integer() and value != 0):
        checks.refuse("n_jobs", value, "Give a number of threads, or -1 for all cores.")
    return int(value)


def _quantiles(value: Any) -> tuple[float, ...]:
    if hasattr(value, "__array__"):
        value = np.ravel(value)
    elif isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        value = [value]
    # Reading only so far refuses an endless sequence at once.
    given = list(islice(value, 10 * MAX_QUANTILES + 1))
    if not given:
        raise CQIVError(
            f"quantiles is empty. Give numbers strictly between 0 and 1{_EXAMPLE}."
        )
    if len(given) <= 10 * MAX_QUANTILES:
        given = sorted({checks.share("quantiles", u, example=_EXAMPLE) for u in given})
    if len(given) > MAX_QUANTILES:
        raise CQIVError(
            f"There are more quantiles than the limit of {MAX_QUANTILES:,}. Use a "
            "coarser grid."
        )
    return tuple(given)


def _solver(value: Any) -> str:
    if isinstance(value, str) and value.lower() == "auto":
        return "auto"
    import cvxpy

    name = value.upper() if isinstance(value, str) else None
    installed = cvxpy.installed_solvers()
    if name not in installed:
        listed = ", ".join(map(repr, installed))
        checks.refuse(
            "solver", value, f"Choose 'auto' or an installed solver: {listed}."
        )
    return str(name)
