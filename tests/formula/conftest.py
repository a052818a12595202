import numpy as np
import pandas as pd
import pytest

from cqivformula.data.sampling import SamplingArguments
from cqivformula.estimator.cqiv import CQIV
from cqivformula.formula import build_model
from cqivformula.formula.second_stage import second_stage
from cqivformula.notes import Notes
from cqivformula.options import Options
from cqivformula.solvers.threads import one_blas_thread


@pytest.fixture(autouse=True, scope="module")
def as_inside_cqiv():
    with one_blas_thread():
        yield


@pytest.fixture
def df():
    rng, n = np.random.default_rng(0), 600
    z, v, w, x, e = rng.standard_normal((5, n))
    d = 6 + 0.3 * (z + v + w)
    return pd.DataFrame(
        {
            "y": np.maximum(d + w + e - 6, 0), "d": d, "z": z, "w": w, "x": x, "v": v,
            "k": rng.integers(0, 2, n), "size": rng.integers(1, 7, n),
            "g": rng.choice(list("abc"), n), "h": rng.choice(list("pq"), n),
        }
    )  # fmt: skip


@pytest.fixture
def model():
    def model(formula, data, context=None, notes=None, censor=0, **options):
        return build_model(
            formula, data, CQIV(Options(**options)),
            censor=censor, sampling=SamplingArguments(),
            context=context or {},
            notes=Notes() if notes is None else notes,
        )  # fmt: skip

    return model


@pytest.fixture
def stage(model):
    """Build the second stage, with the column v standing for the control term."""

    def stage(formula, data, **options):
        built = model(formula, data, control_terms="plain", **options)
        control = data.v.to_numpy()[None, built.rows] if built.endogenous else None
        return second_stage(built, control, Notes())

    return stage
