import pickle

import formulaic
import numpy as np
import pandas as pd
import pytest

from cqivformula import CQIVError, CQIVWarning, cqiv, tobit
from cqivformula.formula.second_stage import second_stage
from cqivformula.notes import Notes


@pytest.mark.parametrize(
    "terms",
    [
        "w + I(w**2) + {x+1} + np.exp(x)",
        "w:x + C(size) + g",
        "g * h * w",
        "0 + g + h",
        "g:h",
        "g:h:w + w",
        "h / w + x %in% g",
        "(w + x + g)**2 - w:x",
        "C(g, contr.sum) + C(size, contr.poly) + C(h, Treatment('q'))",
        "C(g, levels=['c', 'a', 'b']):w + C(size, contr.helmert)",
        "C(w > 0) + I(x > 0)",
        "bs(w, df=5) * h + poly(x, 3) + scale(d) + center(z)",
        "bs(w, df=5, include_intercept=True) + cr(x, df=4, constraints='center')",
        "bs(w, df=4):poly(x, 2, raw=True)",
    ],
)
def test_columns_and_names_are_those_of_formulaic(df, stage, terms):
    expected = formulaic.model_matrix(terms, df)
    ours = stage(f"y ~ {terms}", df)
    assert ours.terms == tuple(expected.columns)
    np.testing.assert_allclose(ours.x.matrix, expected.astype(float), atol=1e-13)
    assert ours.x.matrix.flags.f_contiguous


def test_the_order_of_terms(df, stage):
    ours = stage(
        "y ~ control(log(d)):g + w:k + I(control(log(d))**2) + w | log(d) ~ z", df
    )
    assert ours.terms == (
        "Intercept", "log(d)", "w", "w:k", "control(log(d))", "I(control(log(d)) ** 2)",
        "control(log(d)):g[T.b]", "control(log(d)):g[T.c]",
    )  # fmt: skip
    assert {c.name for c in ours.columns if c.is_dummy} == set(ours.terms[-2:])


def test_a_draw_rebuilds_the_columns_that_use_the_control_term(df, stage):
    formula = "y ~ w + control(d):k + I(center(control(d))**2 * w) | d ~ z"
    ours = stage(formula, df, selection_terms="w + x:control(d)")
    c = df.x.to_numpy()
    assert ours.x.varying == (3, 4, 5)
    expected = np.column_stack([c, (c - df.v.mean()) ** 2 * df.w, c * df.k])
    np.testing.assert_allclose(
        pickle.loads(pickle.dumps(ours.x)).at(c[None])[:, 3:], expected
    )
    np.testing.assert_allclose(ours.selection.at(c[None]), (c * df.x).to_frame())


def test_a_spline_in_the_control_term_extends_to_a_draws_range(df, stage):
    with pytest.warns(CQIVWarning, match="redundant"):
        ours = stage("y ~ bs(control(d), df=3) | d ~ z", df)
    t = (3 * df.v - df.v.min()) / np.ptp(df.v)
    np.testing.assert_allclose(
        ours.x.at(3 * df.v.to_numpy()[None])[:, 3], 3 * t * (1 - t) ** 2
    )


def test_rows_with_no_control_term_have_no_say(df, model):
    built = model("y ~ I(center(control(d))**2) | d ~ z", df, compat="stata")
    control = df.v.where(df.index >= 50)
    ours = second_stage(built, control.to_numpy()[None], Notes())
    np.testing.assert_allclose(
        ours.x.matrix[50:, 3], (control - control.mean())[50:] ** 2
    )
    assert np.isfinite(ours.x.matrix).all()
    assert np.isfinite(ours.x.at(control.to_numpy()[None])).all()


def test_the_control_term_is_never_dropped(df, stage):
    with pytest.raises(CQIVError, match=r"not identified: control\(d\) is a comb"):
        stage("y ~ v | d ~ z", df)


@pytest.mark.parametrize(
    ("terms", "linear"),
    [("w + control(d):k", True), ("d:k", False), ("I(d**2)", False), ("d2", False)],
)
def test_whether_the_model_is_linear_in_d(df, stage, terms, linear):
    assert (
        stage(f"y ~ {terms} | d ~ z", df.assign(d2=df.d**2)).endogenous_is_linear
        == linear
    )


def test_the_callers_variables_and_lambdas(df):
    power, C, log = 3, 0, "a file"  # noqa: F841
    cube = lambda x: x**power  # noqa: E731, F841
    rates, other = pd.Series({"a": 1, "b": 5, "c": 2}), df.x[::-1]  # noqa: F841
    df.loc[0, "w"] = np.nan
    formula = (
        "y ~ cube(w) + C(k) + log(d) + g.map(rates) + other + I(df['z'] - df.z.mean())"
    )
    fit = cqiv(formula, df, bootstrap=None, censor=C)
    stored = df.assign(w=df.w**3, g=df.g.map(rates), z=df.z - df.z.mean())
    plain = cqiv("y ~ w + k + log(d) + g + x + z", stored, bootstrap=None)
    np.testing.assert_allclose(fit.coef(), plain.coef(), rtol=1e-9)
    assert "Took other and df['z'] from your variables, not from the data." in fit.notes
    pd.testing.assert_frame_equal(
        pickle.loads(pickle.dumps(fit)).predict(), fit.predict()
    )


def test_a_function_that_writes_to_its_argument_changes_nothing(df, stage):
    def spoil(x):
        x[:] = x**2
        return x

    before = df.copy()
    ours = stage("y ~ spoil(w) + w", df, context={"spoil": spoil})
    np.testing.assert_allclose(ours.x.matrix[:, 1:].T, [before.w**2, before.w])
    pd.testing.assert_frame_equal(df, before)


def test_names_and_labels_are_never_code(df, stage):
    calls, code = [], "calls.append(1)"
    data = df.rename(columns={"w": code}).replace(
        {"g": {"b": "{name.__class__}", "c": code}}
    )
    ours = stage(
        f"y ~ g + I(`{code}`**2) + . - d - z - x - v - k - size - h",
        data,
        context={"calls": calls},
    )
    assert not calls
    assert {code, f"g[T.{code}]", "g[T.{name.__class__}]"} <= set(ours.terms)


@pytest.mark.parametrize("firms", [10, 40])
@pytest.mark.parametrize(
    "coding", ["Treatment(2001)", "contr.treatment(base=2001)", "Treatment(2000)"]
)
def test_an_event_study_leaves_out_the_named_base(firms, coding):
    rng, row = np.random.default_rng(0), np.arange(20 * firms)
    data = {"firm": row % firms, "year": 2000 + row // firms % 5, "treated": row % 2}
    data["y"] = data["treated"] * (data["year"] > 2001) + rng.normal(0, 1e-4, row.size)
    formula = f"y ~ C(year, {coding}):treated | firm + year"
    fit = tobit(formula, data, censor=None, bootstrap=None)
    assert fit.coef()["mean"].tolist() == pytest.approx([0, 1, 1, 1], abs=1e-3)
    assert not any(f"[{coding[-5:-1]}]" in term for term in fit.coef().index)
    assert any("as the base level" in note for note in fit.notes)
