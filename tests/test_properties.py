"""What theory says of the estimator, on generated data and options."""

from dataclasses import dataclass

import cvxpy as cp
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, event, given, settings
from hypothesis import strategies as st

from cqivformula import CQIVError, cqiv
from tests import oracles
from tests.estimator import plain

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

IV, EXOGENOUS = "y ~ x + g | d ~ z + z2", "y ~ d + x + g"


@dataclass(frozen=True)
class Case:
    data: pd.DataFrame
    formula: str
    options: dict

    def fit(self, data=None, formula=None, **changes):
        options = {**self.options, "bootstrap": None, **changes}
        if options["censor"] is None:
            idle = ("censor_side", "selection_link", "drop1", "drop2", "extra_steps")
            options = {k: v for k, v in options.items() if k not in idle}
        return cqiv(
            formula or self.formula, self.data if data is None else data, **options
        )


@st.composite
def cases(draw):
    def pick(*choices):
        return draw(st.sampled_from(choices))

    n, rng = (
        draw(st.integers(120, 400)),
        np.random.default_rng(draw(st.integers(0, 9999))),
    )
    z, z2, x, v = rng.normal(size=(4, n))
    g, e = rng.integers(2, size=n), rng.standard_t(pick(2, 30), n)
    d = z + 0.5 * z2 + 0.5 * x + (1 + pick(0, 1) * g) * v
    latent = np.round(d + x - g + 0.7 * v + e, pick(12, 12, 0))
    c = np.quantile(latent, pick(0.1, 0.3, 0.5)) + pick(0, 1) * rng.integers(2, size=n)
    sign, w = (
        pick(1, -1),
        pick(np.ones(n), rng.integers(1, 4, n), rng.lognormal(size=n)),
    )
    data = {"y": sign * np.maximum(latent, c), "c": sign * c, "w": w, "g": g}
    data |= {"d": d, "x": x, "z": z, "z2": z2}

    quantiles = sorted(draw(st.sets(st.integers(25, 92), min_size=1, max_size=3)))
    options = {
        "quantiles": [(u if sign > 0 else 100 - u) / 100 for u in quantiles],
        "censor": "c",
        "censor_side": "left" if sign > 0 else "right",
        "weights": "w",
        "selection_link": pick("probit", "logit"),
        "drop1": pick(0.1, 0, 0.25),
        "drop2": pick(0.03, 0, 0.1),
        "extra_steps": pick(0, 0, 2),
    }
    first_stage = pick(
        {"n_grid": 20},
        {"n_grid": 7},
        {"first_stage": "ols"},
        {"first_stage": "distribution", "n_grid": 8},
        {"first_stage": "distribution", "n_grid": 20, "first_stage_link": "logit"},
        {},
    )
    if "n_grid" in first_stage:
        first_stage = first_stage | {"first_stage_rank": pick("interpolate", "grid")}
    case = Case(
        pd.DataFrame(data), IV if first_stage else EXOGENOUS, options | first_stage
    )
    try:
        case.fit()
    except CQIVError as error:
        assume("No quantile has an estimate" not in str(error))
        raise
    return case


def assert_same(fit, other, convert=lambda coef: coef):
    """Check that `other` has the converted coefficients of `fit`, where unique."""
    unique = fit.diagnostics()["unique"].to_numpy()
    event(f"unique: {unique.all()}")
    expected = convert(fit.coef()).to_numpy()[:, unique]
    found = other.coef().to_numpy()[:, unique]
    noise = 1e-8 * np.nanmax(np.abs(expected), initial=0)
    assert found == pytest.approx(expected, rel=1e-6, abs=noise, nan_ok=True)


def design(case, fit):
    columns = [np.ones(len(case.data)), *case.data[["d", "x", "g"]].to_numpy().T]
    if case.formula == IV:
        columns.append(fit.first_stage.control.to_numpy())
    if "residual(d)" in fit.coef().index:
        r = np.column_stack([columns[0], case.data[["z", "z2", "x", "g"]]])
        w = case.data["w"].to_numpy()
        columns.append(plain.residual(columns[1], r, w, columns[-1]))
    return np.column_stack(columns)


@given(cases())
def test_the_estimate_solves_its_linear_program(case):
    fit = case.fit()
    for u, beta in fit.coef().dropna(axis=1).items():
        problem = fit.problem(u)
        best = problem.solve(solver=cp.HIGHS)
        fixed = problem.var_dict["beta"] == beta.to_numpy()
        ours = cp.Problem(problem.objective, [*problem.constraints, fixed])
        assert ours.solve(solver=cp.HIGHS) == pytest.approx(best, rel=1e-9, abs=1e-9)


@pytest.mark.slow
@given(cases())
def test_an_uncensored_fit_meets_the_optimality_conditions(case):
    fit = case.fit(censor=None)
    y, w = case.data[["y", "w"]].to_numpy().T
    for u, beta in fit.coef().items():
        gap = oracles.subgradient_gap(design(case, fit), y, w, u, beta.to_numpy())
        assert gap < 1e-9


@given(cases(), st.sampled_from([1e-7, 0.3, 1, 1e8]), st.sampled_from([0, -3, 1000]))
def test_scaling_and_shifting_the_outcome(case, scale, shift):
    moved = {name: scale * (case.data[name] + shift) for name in "yc"}

    def undone(coef):
        return (coef / scale).sub(shift * (coef.index == "Intercept"), axis=0)

    fit = case.fit(case.data.assign(**moved))
    assert_same(fit, case.fit(), undone)


@pytest.mark.slow
@given(cases(), st.sampled_from([1e-5, -2, 1e6]), st.sampled_from([0, 7, 2000]))
def test_a_new_basis_of_the_controls(case, scale, shift):
    x = scale * (case.data["x"] + 3 * case.data["g"] + shift)

    def undone(coef):
        slope, coef = scale * coef.loc["x"], coef.copy()
        coef.loc["Intercept"] += shift * slope
        coef.loc["g"] += 3 * slope
        coef.loc["x"] = slope
        return coef

    assume(not case.fit().coef().isna().any().ne(case.fit().coef().isna().all()).any())
    assert_same(case.fit(case.data.assign(x=x)), case.fit(), undone)


@pytest.mark.slow
@given(cases(), st.sampled_from([1e-5, 2, 1e6]))
def test_a_new_basis_of_the_instruments_and_new_units_of_d(case, scale):
    data = case.data.eval("z = 1000 * (z - z2 + x + 5)").eval("z2 = -z2 / 7 + g")
    data["d"] *= scale

    def undone(coef):
        return coef.mul(np.where(coef.index == "d", scale, 1), axis=0)

    assert_same(case.fit(data), case.fit(), undone)


@given(cases(), st.integers(0, 99))
def test_row_order_does_not_matter(case, seed):
    assert_same(case.fit(), case.fit(case.data.sample(frac=1, random_state=seed)))


@pytest.mark.slow
@given(cases(), st.integers(0, 99))
def test_integer_weights_equal_repeated_rows(case, seed):
    counts = np.random.default_rng(seed).integers(0, 4, len(case.data))
    repeated = case.data.loc[case.data.index.repeat(counts)]
    try:
        weighted = case.fit(case.data.assign(w=case.data["w"] * counts))
    except CQIVError as error:
        assume("No quantile has an estimate" not in str(error))
        raise
    # The grid's tails count rows too.
    if case.formula == IV:
        tails = (f.first_stage.coef().shape for f in (weighted, case.fit(repeated)))
        assume(len(set(tails)) == 1)
    # The least number of rows counts rows, so repeated rows can pass it sooner.
    complete = weighted.diagnostics().query("complete").index.tolist()
    assert_same(
        case.fit(case.data.assign(w=case.data["w"] * counts), quantiles=complete),
        case.fit(repeated, quantiles=complete),
    )


@pytest.mark.slow
@given(cases(), st.sampled_from([1e-9, 1e9]))
def test_the_scale_of_the_weights_does_not_matter(case, scale):
    assert_same(case.fit(), case.fit(case.data.assign(w=case.data["w"] * scale)))


@pytest.mark.slow
@given(cases())
def test_right_censoring_mirrors_left_censoring(case):
    mirror = case.fit(
        case.data.eval("y = -y").eval("c = -c"),
        censor_side="right" if case.options["censor_side"] == "left" else "left",
        quantiles=[1 - u for u in case.options["quantiles"]],
    )
    fit = case.fit()
    assume(fit.diagnostics()["unique"].all())
    assert_same(fit, mirror, lambda coef: -coef.iloc[:, ::-1])


@pytest.mark.slow
@given(cases(), st.sampled_from([0.5, 1e6]))
def test_moving_outcomes_further_from_an_uncensored_fit_changes_nothing(case, push):
    options = {"censor": None, "quantiles": case.options["quantiles"][0]}
    fit = case.fit(**options)
    residual = case.data["y"] - design(case, fit) @ fit.coef().to_numpy()[:, 0]
    moved = push * np.sign(residual.round(8)) * (case.data.index % 10 == 0)
    assert_same(fit, case.fit(case.data.assign(y=case.data["y"] + moved), **options))


@pytest.mark.slow
@given(cases())
def test_a_censoring_point_beyond_all_the_data_gives_the_uncensored_fit(case):
    beyond = -1e4 if case.options["censor_side"] == "left" else 1e4
    assert_same(case.fit(censor=None), case.fit(censor=beyond))


@pytest.mark.slow
@given(cases(), st.data())
def test_equivalent_formulas_give_the_same_fit(case, data):
    same = {
        IV: [
            "y ~ 1 + x + C(g) | d ~ z2 + z + x",
            "y ~ d + x + g + control(d) | d ~ z + z2",
            "I(y * 1) ~ `x` + I(g**2) | I(d + 0) ~ scale(z) + z2",
            "y ~ (x + g)**2 - x:g | d ~ z*z2 - z:z2",
        ],
        EXOGENOUS: ["y ~ 1 + d + x + C(g)", "y ~ d + {x + 0} + g + g"],
    }
    formula = data.draw(st.sampled_from(same[case.formula]))
    assert_same(case.fit(), case.fit(formula=formula))


@pytest.mark.slow
def test_few_examples_are_exempt_for_a_tie():
    unique = []

    @settings(max_examples=100)
    @given(cases())
    def collect(case):
        unique.extend(case.fit().diagnostics()["unique"])

    collect()
    assert np.mean(unique) > 0.95


@pytest.mark.slow
@given(cases(), st.booleans())
def test_a_limit_that_no_row_reaches_changes_nothing(case, as_array):
    far = np.full(len(case.data), 1e9) if as_array else 1e9
    pair = ("c", far) if case.options["censor_side"] == "left" else (-far, "c")
    assert case.fit(censor=pair, censor_side="left").coef().equals(case.fit().coef())


@pytest.mark.slow
@given(cases(), st.sampled_from([0.8, 0.9]))
def test_negating_the_outcome_swaps_the_limits(case, share):
    sign = 1 if case.options["censor_side"] == "left" else -1
    data = case.data.assign(y=sign * case.data["y"], c=sign * case.data["c"])
    high = max(data["y"].quantile(share), data["c"].max() + 1)
    data["y"] = data["y"].clip(upper=high)
    # The rule for tied optima takes the lower fit on both sides, so u avoids ties.
    options = {"censor_side": "left", "quantiles": [0.5 + 1e-4 * np.pi]}
    try:
        fit = case.fit(data, censor=("c", high), **options)
    except CQIVError as error:
        assume("No quantile has an estimate" not in str(error))
        raise
    options["quantiles"] = [0.5 - 1e-4 * np.pi]
    mirror = case.fit(
        data.eval("y = -y").eval("c = -c"), censor=(-high, "c"), **options
    )
    assert_same(fit, mirror, lambda coef: -coef)


@pytest.mark.slow
@given(cases())
def test_the_order_of_the_endogenous_regressors_does_not_matter(case):
    assume(case.formula == IV)
    data = case.data.assign(d2=case.data["z2"] + np.sin(np.arange(len(case.data))))
    try:
        fit = case.fit(data, "y ~ x + g | d + d2 ~ z + z2")
    except CQIVError as error:
        assume("No quantile has an estimate" not in str(error))
        raise
    other = case.fit(data, "y ~ x + g | d2 + d ~ z + z2")
    assert_same(fit, other, lambda coef: coef.loc[other.coef().index])
