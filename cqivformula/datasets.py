"""The paper's Engel data, and its simulation design."""

import os
from pathlib import Path

import numpy as np
import pandas as pd

from cqivformula.errors import CQIVError, cause
from cqivformula.options import as_number, check_share, check_whole, refuse_argument

__all__ = ["engel", "simulate"]

_FOLDER_VARIABLE = "CQIVFORMULA_DATA"
_FILE = "alcoholengel.dta"
_SHA256 = "18efab13799c99de0c2c43ac9f0b6acc68dd8beac2a7ef13a58bd634a15f3c5f"
_RETRIES = 2
_URLS = (
    "https://raw.githubusercontent.com/r-stata/tssc/"
    f"7219f0dfbd2e2176ef29a75ea22be4cfa08d4517/ssc/cqiv/a/{_FILE}",
    f"http://fmwww.bc.edu/repec/bocode/a/{_FILE}",
)


def engel() -> pd.DataFrame:
    """Load 1,655 households of the 1995 British Family Expenditure Survey.

    The data was prepared by Blundell, Chen and Kristensen (2007), and is
    distributed with the Stata command. It is read from the folder named by the
    environment variable ``CQIVFORMULA_DATA`` if that is set, and is otherwise
    downloaded once and cached. Either way its checksum is verified.

    Returns
    -------
    pandas.DataFrame
        The budget share ``alcohol``, log total expenditure ``logexp`` and its
        square ``logexp2``, log earnings ``logwages``, and the dummy ``nkids``.

    Raises
    ------
    CQIVError
        If the file can be neither found nor downloaded.
    """
    folder = os.environ.get(_FOLDER_VARIABLE)
    if folder:
        return pd.read_stata(_local_copy(folder))
    return pd.read_stata(_download())


def _local_copy(folder: str) -> Path:
    """Return the path of the file in the user's folder, once its checksum is right."""
    import pooch

    path = Path(folder).expanduser() / _FILE
    if not path.is_file():
        problem = "does not exist"
    elif pooch.file_hash(str(path)) != _SHA256:
        problem = "is not the published file: its checksum differs"
    else:
        return path
    raise CQIVError(
        f"{path} {problem}. Save {_URLS[0]} there, or unset {_FOLDER_VARIABLE} "
        "to have it downloaded."
    )


def _download() -> str:
    """Return the path of the cached file, fetched from the first source that works."""
    import pooch

    cache = pooch.os_cache("cqivformula")
    causes = []
    for url in _URLS:
        registry = {_FILE: f"sha256:{_SHA256}"}
        source = pooch.create(
            cache, "", registry=registry, urls={_FILE: url}, retry_if_failed=_RETRIES
        )
        try:
            return source.fetch(_FILE)
        except (OSError, ValueError) as error:
            causes.append(cause(error))
    raise CQIVError(
        f"The Engel data could not be downloaded: {'; '.join(causes)}. Save "
        f"{_URLS[0]} as {cache / _FILE}, or in any folder that you name in the "
        f"environment variable {_FOLDER_VARIABLE}."
    )


def simulate(
    n: int = 1000,
    seed: int | None = 0,
    *,
    heteroskedastic: bool = False,
    rho: float = 0.9,
    censored: float = 0.38,
    controls: int = 0,
) -> pd.DataFrame:
    """Draw a sample from the design behind the paper's Table 1.

    Z is standard normal, and W is lognormal, capped at its 95th percentile. The
    errors v and e are standard normal. Then D = Z + W + v, Y* = D + W + e and
    Y = max(Y*, C). Fit it with ``cqiv("y ~ w | d ~ z", data, censor="c")``: the
    true coefficients of ``d`` and ``w`` are 1, and the control term's is `rho`.

    Parameters
    ----------
    n : int
        The number of rows.
    seed : int or None
        The seed of the random numbers; None gives a new sample each time.
    heteroskedastic : bool
        Whether D = Z + W + (1 + W) v instead.
    rho : float
        The correlation of v and e, which makes D endogenous.
    censored : float
        The share of rows that is censored; C is that sample quantile of Y*.
    controls : int
        The number of further standard normal columns, ``x1``, ``x2``, ..., whose
        true coefficients are 0.

    Returns
    -------
    pandas.DataFrame
        The columns ``y``, ``d``, ``w``, ``z`` and ``c``, then any further controls.
    """
    n = check_whole("n", n, 1)
    controls = check_whole("controls", controls, 0)
    censored = check_share("censored", censored, zero=True)
    if not abs(as_number(rho)) <= 1:
        refuse_argument("rho", rho, "Give a correlation, from -1 to 1.")
    if seed is not None:
        seed = check_whole("seed", seed, 0)

    rng = np.random.default_rng(seed)
    z, log_w, v, noise = rng.standard_normal((4, n))
    lognormal = np.exp(log_w)
    w = np.minimum(lognormal, np.quantile(lognormal, 0.95))
    scale_of_v = 1 + w if heteroskedastic else 1
    d = z + w + scale_of_v * v
    # The last two terms are e, which has variance 1 and correlation rho with v.
    latent = d + w + rho * v + np.sqrt(1 - rho**2) * noise
    c = np.quantile(latent, censored)
    extra = {f"x{j + 1}": rng.standard_normal(n) for j in range(controls)}
    return pd.DataFrame(
        {"y": np.maximum(latent, c), "d": d, "w": w, "z": z, "c": c, **extra}
    )
