"""The checks of arguments, and the options of a fit that do not depend on data."""

import os
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, fields, replace
from decimal import Decimal
from itertools import islice
from numbers import Real
from pathlib import Path
from reprlib import repr as brief
from typing import Any, NoReturn

import numpy as np

from cqivformula.errors import CQIVError

CI_METHODS = ("auto", "normal", "t", "symmetric", "percentile")
MEAN = "mean"
# What the option `bootstrap` is, when the user gives replicate weights.
REPLICATES = "replicates"
MAX_QUANTILES = 1000
MAX_REPEATS = 100_000

# So many quantiles are read, with any repeats, before they are refused as too many.
_MOST_READ = 10 * MAX_QUANTILES
# A whole number beyond this is not written out in a message.
_LARGEST_SHOWN = 10**40

_EXAMPLE = ", such as 0.5 for the median"
_LINKS = ("probit", "logit")
_CHOICES: dict[str, tuple[Any, ...]] = {
    "censor_side": ("left", "right"),
    "control_terms": ("full", "plain"),
    "first_stage": ("quantile", "distribution", "ols"),
    "first_stage_link": _LINKS,
    "first_stage_rank": ("interpolate", "grid"),
    "selection_link": _LINKS,
    "link": _LINKS,
    "bootstrap": ("weighted", "nonparametric", None),
    "reselect": (True, False),
    "ci_method": CI_METHODS,
    "weak_iv": ("auto", True, False),
    "progress": ("auto", True, False),
    "compat": (None, "stata"),
}
# The least and the greatest value of each option that is a whole number.
_WHOLE: dict[str, tuple[int, float]] = {
    "n_grid": (2, MAX_REPEATS),
    "reps": (2, MAX_REPEATS),
    "seed": (0, np.inf),
}
# What is added to the remedy for an option that is not valid.
_FURTHER_ADVICE = {
    "bootstrap": " For a survey's own, pass ReplicateWeights(...).",
    "reps": " For no bootstrap, pass bootstrap=None.",
}


class Unsaid:
    """Marks the default of an argument whose being left out matters.

    It reads as the plain value, but the same value, if passed, is a choice to obey.
    """


class _UnsaidNumber(Unsaid, int): ...


class _UnsaidText(Unsaid, str): ...


ZERO: Any = _UnsaidNumber(0)
REPS: Any = _UnsaidNumber(200)
QUANTILE: Any = _UnsaidText("quantile")
FULL: Any = _UnsaidText("full")


@dataclass(frozen=True)
class Options:
    """Checked options, named and defined as the arguments of `cqiv()`."""

    quantiles: tuple[Any, ...] = (0.5,)
    censor_side: str = "left"
    control_terms: str = FULL
    first_stage: str = QUANTILE
    first_stage_controls: str | None = None
    first_stage_link: str = "probit"
    first_stage_rank: str = "interpolate"
    n_grid: int = 50
    selection_link: str = "probit"
    selection_terms: str | None = None
    drop1: float = 0.10
    drop2: float = 0.03
    extra_steps: int | str = "auto"
    bootstrap: str | None = "weighted"
    reps: int = REPS
    reselect: bool = True
    weak_iv: bool | str = "auto"
    seed: int = 777
    level: float = 0.95
    ci_method: str = "auto"
    solver: str = "auto"
    n_jobs: int = -1
    progress: bool | str = "auto"
    compat: str | None = None


@dataclass(frozen=True)
class QTEOptions(Options):
    """The same, with those that only `qte()` has."""

    link: str = "logit"
    trim: float = 0.001


def check_options(arguments: Mapping[str, Any], defaults: Options) -> Options:
    """Return the options among some arguments, or say which one is not valid."""
    names = [field.name for field in fields(defaults) if field.name in arguments]
    return replace(defaults, **{name: _check(name, arguments[name]) for name in names})


def _check(name: str, value: Any) -> Any:
    """Check one option, and return it as `Options` holds it."""
    if isinstance(value, Unsaid):
        return value
    more = _FURTHER_ADVICE.get(name, "")
    if name in _CHOICES:
        return check_choice(name, value, _CHOICES[name], more)
    if name in _WHOLE:
        low, high = _WHOLE[name]
        return check_whole(name, value, low, high, more)
    if name in ("drop1", "drop2"):
        return check_share(name, value, zero=True)
    if name == "level":
        return check_share(name, value)
    if name in ("first_stage_controls", "selection_terms"):
        return _terms(name, value)
    checks = {
        "quantiles": _quantiles,
        "extra_steps": _extra_steps,
        "solver": _solver,
        "n_jobs": _n_jobs,
        "trim": _trim,
    }
    return checks[name](value)


def _extra_steps(value: Any) -> int | str:
    if isinstance(value, str) and value == "auto":
        return "auto"
    return check_whole("extra_steps", value, 0, MAX_REPEATS, ' The default is "auto".')


def _trim(value: Any) -> float:
    if not 0 <= as_number(value) < 0.5:
        refuse_argument("trim", value, "Give a probability from 0 to below 0.5.")
    return as_number(value)


def _terms(name: str, value: Any) -> str | None:
    if value is None:
        return None
    if not (isinstance(value, str) and value.strip()):
        refuse_argument(name, value, 'Give terms as one string, such as "x1 + x2".')
    return str(value)


def _n_jobs(value: Any) -> int:
    if not (as_number(value).is_integer() and value != 0):
        refuse_argument(
            "n_jobs", value, "Give a number of threads, or -1 for all cores."
        )
    return int(value)


def _quantiles(value: Any) -> tuple[float, ...]:
    """Read one quantile or several, and return them in order, each once."""
    if hasattr(value, "__array__"):
        value = np.ravel(value)
    elif isinstance(value, str | bytes | Mapping) or not isinstance(value, Iterable):
        value = [value]
    # Reading only so far refuses an endless sequence at once.
    given = list(islice(value, _MOST_READ + 1))
    if not given:
        raise CQIVError(
            f"quantiles is empty. Give numbers strictly between 0 and 1{_EXAMPLE}."
        )
    if len(given) <= _MOST_READ:
        given = sorted({check_share("quantiles", u, example=_EXAMPLE) for u in given})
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
        refuse_argument(
            "solver", value, f"Choose 'auto' or an installed solver: {listed}."
        )
    return str(name)


def refuse_argument(name: str, value: Any, remedy: str) -> NoReturn:
    """Raise the error for an argument that is not valid."""
    value = _plain(value)
    is_huge = isinstance(value, int) and abs(value) > _LARGEST_SHOWN
    written = "..." if is_huge else brief(value)
    raise CQIVError(f"{name}={written} is not valid. {remedy}")


def as_number(value: Any) -> float:
    """Return a number as it prints, so that float32's 0.1 is 0.1; otherwise NaN."""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return np.nan
    try:
        if isinstance(value, np.floating):
            return float(str(value))
        return float(value)
    except (OverflowError, ValueError):
        return np.nan


def check_choice(name: str, value: Any, choices: Iterable[Any], more: str = "") -> Any:
    """Check that a value is one of a few; `more` is added to the remedy."""
    value = _plain(value)
    valid = list(choices)
    if not (isinstance(value, str | int | None) and value in valid):
        listed = ", ".join(map(repr, valid))
        refuse_argument(name, value, f"Choose from {listed}.{more}")
    return valid[valid.index(value)]  # the choice itself, so that 1 becomes True


def check_flag(name: str, value: Any) -> bool:
    """Check for True or False, since "no" would count as true."""
    if not isinstance(value, bool | np.bool_):
        refuse_argument(name, value, "Give True or False.")
    return bool(value)


def check_whole(
    name: str, value: Any, low: int, high: float = np.inf, more: str = ""
) -> int:
    """Check for a whole number in a range; `more` is added to the remedy."""
    if not (as_number(value).is_integer() and low <= value <= high):
        span = f"from {low} to {high:,}" if high < np.inf else f"of at least {low}"
        refuse_argument(name, value, f"Give a whole number {span}.{more}")
    return int(value)


def check_share(
    name: str, value: Any, *, zero: bool = False, example: str = ""
) -> float:
    """Check for a number between 0 and 1, and catch a percentage."""
    # Twelve decimals turn the 0.30000000000000004 of np.arange into 0.3.
    found = round(as_number(value), 12)
    if 0 < found < 1 or (zero and found == 0):
        return found + 0.0  # no -0.0
    span = "from 0 to below 1" if zero else "strictly between 0 and 1"
    if 1 < found < 100:
        remedy = f"Give a number {span}. Did you mean {found / 100:g}?"
    else:
        remedy = f"Give a number {span}{example}."
    refuse_argument(name, value, remedy)


def _plain(value: Any) -> Any:
    """Turn one of numpy's scalars into Python's."""
    if isinstance(value, np.floating):
        return as_number(value)
    if isinstance(value, np.generic):
        return value.item()
    return value


def check_joint(value: Any) -> bool | str:
    """Check for a flag, or "all"."""
    if not isinstance(value, str):
        return check_flag("joint", value)
    if value != "all":
        raise CQIVError(
            f'joint={brief(value)} is not valid. Give True or False, or "all".'
        )
    return value


def several(name: str, value: Any) -> list[Any]:
    """Check for one value or several, and return them as a list."""
    many = np.iterable(value) and not isinstance(value, str)
    found = list(value) if many else [value]
    if not found:
        raise CQIVError(f"{name} is empty. Give at least one.")
    return found


def one_or_two(values: Sequence[Any]) -> Any:
    """Give no value as None, one as it is, and two as a tuple."""
    if len(values) == 0:
        return None
    if len(values) == 1:
        return values[0]
    return tuple(values)


def check_path(value: Any) -> Path:
    """Check for the name of a file."""
    if not isinstance(value, str | os.PathLike) or "\0" in str(value):
        raise CQIVError(
            f"path={brief(value)} is not a file name. Give other options by keyword."
        )
    return Path(os.path.expanduser(value))
