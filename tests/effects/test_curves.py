"""Discrete and grouped effects, curves and structural quantiles, against hand sums."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.stats import norm

from cqivformula import CQIVError, CQIVWarning, compare, cqiv, datasets, load, tobit
from cqivformula.estimator.sampling import multipliers

pytestmark = pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")

U = np.arange(0.1, 0.95, 0.1).round(1)
FINE = np.r_[1 / 80, np.arange(1, 20) / 20, 79 / 80]
FORMULA = (
    "y ~ w + I(d**2) + grant + d:grant + region + I(d * w) + d:control(d)"
    " + residual(d) | d ~ z"
)


def sample(n=900, seed=3):
    data, rng = datasets.simulate(n, seed), np.random.default_rng(seed)
    data["grant"], data["female"] = rng.integers(2, size=(2, n))
    data["region"] = rng.choice(["east", "north", "west"], n)
    data["wt"] = 1.0 + np.arange(n) % 3
    data["c"] += 0.4 * (np.arange(n) % 2)
    data["y"] = np.maximum(data.y + data.grant * (data.y > data.c), data.c)
    return data


class ByHand:
    """A fit, with its design written out."""

    def __init__(self, side, w=None, **options):
        data = sample() if side == "left" else sample().eval("y = -y\nc = -c")
        self.side, self.options = side, options
        self.data, self.clip = data, np.maximum if side == "left" else np.minimum
        self.w = data.wt.to_numpy() if w is None else w
        self.fit = cqiv(
            FORMULA, data, censor="c", censor_side=side, weights=self.w,
            first_stage_controls="w", control_terms="plain",
            **{"reps": 3, "quantiles": U, **options},
        )  # fmt: skip
        self.v, root = self.fit.first_stage.control.to_numpy(), np.sqrt(self.w)

        def left(y, *x):
            x = np.column_stack([root**0, *x])
            return y - x @ np.linalg.lstsq(x * root[:, None], y * root)[0]

        e = left(data.d.to_numpy(), data.z, data.w)
        self.r = left(e / np.sqrt(np.average(e**2, weights=self.w)), self.v)

    def m(self, latent=False, rank=None, **values):
        t = self.data.assign(**values)
        v, r = (self.v, self.r) if rank is None else (norm.ppf(rank), 0)
        x = {
            "Intercept": 1, "d": t.d, "w": t.w, "I(d ** 2)": t.d**2, "grant": t.grant,
            "d:grant": t.d * t.grant, "region[T.north]": t.region == "north",
            "region[T.west]": t.region == "west", "I(d * w)": t.d * t.w,
            "d:control(d)": t.d * v, "control(d)": v, "residual(d)": r,
        }  # fmt: skip
        fitted = (pd.DataFrame(x).astype(float) @ self.fit.coef()).to_numpy()
        return fitted if latent else self.clip(fitted, t[["c"]].to_numpy())

    def mean(self, values, rows=1):
        return np.average(values, axis=0, weights=self.w * rows)

    def quantiles(self, **values):
        fine = ByHand(self.side, self.w, **self.options | {"quantiles": FINE})
        m = fine.m(**values)
        limit = self.data[["c"]].to_numpy()  # where a quantile that failed lies
        return pooled(np.where(np.isnan(m), limit, m), self.w)


def pooled(m, w):
    mass = [1 / 32, 7 / 160, *[1 / 20] * 17, 7 / 160, 1 / 32]
    weights = np.outer(w, mass).ravel()
    return np.quantile(m.ravel(), U, weights=weights, method="inverted_cdf")


@pytest.fixture(scope="module", params=["left", "right"])
def hand(request):
    return ByHand(request.param)


@pytest.fixture(scope="module")
def fit():
    formula = "y ~ w + grant + region + I(d**2) | d ~ z"
    return cqiv(formula, sample(), quantiles=U, censor="c", reps=30)


def check(found, expected):
    assert list(found.coef().index) == list(expected)
    assert_allclose(found.coef(), list(expected.values()), rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize("latent", [False, True])
def test_dummies_categories_and_changes(hand, latent):
    def change(name, start, end):
        return hand.mean(
            hand.m(latent, **{name: end}) - hand.m(latent, **{name: start})
        )

    expected = {
        "grant": change("grant", 0, 1),
        "region[T.north]": change("region", "east", "north"),
        "region[T.west]": change("region", "east", "west"),
    }
    check(hand.fit.marginal_effects(["grant", "region"], latent=latent), expected)
    found = hand.fit.marginal_effects(latent=latent, change=(2, 3))
    check(found, {"d": change("d", 2, 3)})
    found = hand.fit.marginal_effects("region", latent=latent, change=("west", "north"))
    check(found, {"region": change("region", "west", "north")})


def test_effects_by_a_group_that_is_not_in_the_formula(hand):
    t, h = hand.data, 1e-6
    slopes = (hand.m(True, d=t.d + h) - hand.m(True, d=t.d - h)) / (2 * h)
    slopes *= abs(hand.m() - t[["c"]].to_numpy()) > 1e-8
    effects = {"d": slopes, "grant": hand.m(grant=1) - hand.m(grant=0)}
    expected = {
        f"{name}[female={k}]": hand.mean(rows, t.female == k)
        for name, rows in effects.items()
        for k in (0, 1)
    }
    for by in "female", t.female, ["female"]:
        check(hand.fit.marginal_effects(["d", "grant"], by=by), expected)
    found = hand.fit.marginal_effects(by=["female", "region"]).coef()
    rows = (t.female == 1) & (t.region == "north")
    assert_allclose(
        found.loc["d[female=1, region=north]"], hand.mean(slopes, rows), 1e-6
    )


@pytest.mark.parametrize("latent", [False, True])
@pytest.mark.parametrize("rank", [None, 0.8])
def test_average_predictions(hand, latent, rank):
    at = {"d": [2, 3.5], "region": ["west", "east"]}
    expected = {
        f"d={d}, region={g}": hand.mean(hand.m(latent, rank, d=d, region=g))
        for d in at["d"]
        for g in at["region"]
    }
    check(hand.fit.average_predictions(at, latent=latent, control=rank), expected)


def test_structural_quantiles(hand):
    expected = {f"d={d}": hand.quantiles(d=d) for d in (-1, 2, 3.5)}
    check(hand.fit.structural_quantiles({"d": [-1, 2, 3.5]}), expected)


def test_a_draw_has_its_own_weights_control_terms_and_coefficients():
    options = {"first_stage": "quantile", "n_grid": 9}
    first = ByHand("left", **options)
    e = multipliers("weighted", 777, 1, 900)
    draw = ByHand("left", first.w * e, bootstrap=None, **options)
    for found, expected in (
        (first.fit.average_predictions({"d": 2}), draw.mean(draw.m(d=2))),
        (first.fit.structural_quantiles({"d": 2}), draw.quantiles(d=2)),
        (
            first.fit.marginal_effects("grant"),
            draw.mean(draw.m(grant=1) - draw.m(grant=0)),
        ),
    ):
        assert_allclose(found.draws.iloc[1], expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("term", "recode"),
    [
        ("grant", lambda g: g == 1),
        ("grant", lambda g: g.astype("float32")),
        ("C(grant)", lambda g: g),
        ("C(grant)", lambda g: g == 1),
        ("grant", lambda g: (g == 1).astype("category")),
        ("I(grant == 1)", lambda g: g.astype("Int8")),
    ],
)
def test_a_dummy_in_any_form_has_one_effect(term, recode):
    data, options = sample(), {"censor": "c", "bootstrap": None}
    plain = cqiv("y ~ d + grant", data, **options).marginal_effects("grant")
    found = cqiv(f"y ~ d + {term}", data.assign(grant=recode(data.grant)), **options)
    check(found.marginal_effects("grant"), {"grant": plain.coef().loc["grant"]})
    ends = found.average_predictions({"grant": [False, True]}).coef().to_numpy()
    assert_allclose(np.diff(ends, axis=0), plain.coef())


def test_levels_are_measured_against_the_formulas_base():
    data = sample().assign(year=1990 + np.arange(900) % 3)
    fit = cqiv("y ~ d + C(year, contr.treatment(1991))", data, censor=None, reps=5)
    found = fit.marginal_effects("year")
    assert list(found.coef().index) == ["year[T.1990]", "year[T.1992]"]
    assert_allclose(found.draws, fit.draws.iloc[:, 2:], atol=1e-10)


def test_a_transformed_regressor_is_set_as_written_or_through_its_column():
    data = sample().eval("spend = exp(d / 4)")
    options = {"censor": "c", "bootstrap": None}
    fit = cqiv("y ~ w | log(spend) ~ z", data, **options)
    logs = fit.average_predictions({"log(spend)": [0, 1]})
    assert_allclose(logs.coef(), fit.average_predictions({"spend": [1, np.e]}).coef())
    assert_allclose(fit.marginal_effects(change=(0, 1)).coef(), logs.coef().diff()[1:])
    fit = cqiv("y ~ w + I(log(spend)**2) | log(spend) ~ z", data, **options)
    with pytest.raises(CQIVError, match="Set spend instead"):
        fit.average_predictions({"log(spend)": 1})


def test_transforms_keep_what_they_learnt_from_a_sample_with_gaps():
    data = sample().assign(w=lambda t: t.w.mask(t.index % 7 == 0))
    formula = "y ~ bs(d, df=4) + center(w):d + I((d - d.mean()) * grant)"
    fit = cqiv(formula, data, censor="c", bootstrap=None)
    expected = fit.predict(data.dropna().assign(d=2.0)).mean()
    check(fit.average_predictions({"d": 2}), {"d=2": expected})


def test_a_tobits_curve_is_the_mean_of_the_censored_outcome():
    data = sample()
    fit = tobit("y ~ d + grant", data, censor="c", reps=5)
    b, sigma = fit.coef()["mean"], fit.glance().sigma.item()
    z = (b["Intercept"] + 2 * b["d"] + b["grant"] * data.grant - data.c) / sigma
    expected = (data.c + sigma * (z * norm.cdf(z) + norm.pdf(z))).mean()
    check(fit.average_predictions({"d": 2}), {"d=2": [expected]})
    with pytest.raises(CQIVError, match="fits only the mean"):
        fit.structural_quantiles({"d": 2})


@pytest.mark.parametrize("censor", [0, (0, 0.9)])
def test_a_quantile_with_too_few_rows_lies_on_its_limit(censor):
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.uniform(size=600)})
    data["y"] = (0.1 * data.x + rng.normal(0.4, 0.8, 600)).clip(
        *np.append(censor, 9)[:2]
    )
    fit = cqiv("y ~ x", data, quantiles=U, censor=censor, reps=20)
    fine = cqiv("y ~ x", data, quantiles=FINE, censor=censor, bootstrap=None)
    m = fine.predict({"x": [0.5]})
    assert m.iloc[0].isna().tolist()[::20] == [True, censor != 0]
    m = m.fillna({u: 0.9 * (u > 0.5) for u in m})
    found = fit.structural_quantiles({"x": 0.5})
    check(found, {"x=0.5": pooled(m.to_numpy(), [1])})
    assert "counts as lying on it" in " ".join(found.notes)
    assert found.draws.notna().all(axis=None)


def curve_errors(n, seed):
    # Y* = D + W + e, where e is standard normal, and is 0.9 v plus noise.
    data, u = datasets.simulate(n, seed), np.arange(0.02, 1, 0.04)
    fit = cqiv("y ~ w | d ~ z", data, quantiles=u, censor="c", bootstrap=None)
    c, w, v = data.c[0], data[["w"]].to_numpy(), data.eval("d - z - w").to_numpy()
    means = np.maximum(2 + w + 0.9 * v[:, None] + 0.19**0.5 * norm.ppf(u), c).mean(0)
    grid = np.linspace(-2, 10, 100)
    quantiles = np.maximum(np.interp(u, norm.cdf(grid - 2 - w).mean(0), grid), c)
    return [
        fit.average_predictions({"d": 2}).coef().iloc[0, 2:-2] - means[2:-2],
        fit.structural_quantiles({"d": 2}).coef().iloc[0, 2:-2] - quantiles[2:-2],
    ]


@pytest.mark.slow
def test_the_curves_of_the_papers_design_are_approached():
    # With 64 times the rows, errors should be an eighth as large.
    small, large = (
        np.sqrt(np.mean([np.square(curve_errors(n, s)) for s in range(6)], axis=(0, 2)))
        for n in (500, 32_000)
    )
    assert (small / large > 4).all()


def test_curves_are_estimates_like_any_other(fit, tmp_path):
    curve = fit.average_predictions({"d": [1, 2, 3]})
    curve.save(tmp_path / "curve.zip")
    loaded = load(tmp_path / "curve.zip")
    assert loaded.to_latex(labels={"d": "Dose"}) == curve.to_latex(labels={"d": "Dose"})
    assert "Dose = 2" in curve.to_markdown(labels={"d": "Dose"})
    step = loaded.derive(lambda b: b["d=3"] - b["d=2"])
    assert_allclose(step.draws, fit.marginal_effects(change=(2, 3)).draws, atol=1e-9)
    both = compare({"a": curve, "b": fit.structural_quantiles({"d": [1, 2, 3]})})
    assert both.coef().shape == (3, 18)
    with pytest.raises(CQIVError, match="measure different things"):
        both.difference("a", "b")
    assert curve.test("d", "nonpositive").p_value == 1 / 31


def test_one_band_can_cover_a_whole_curve(fit):
    curve = fit.average_predictions({"d": [1, 2, 3]})
    tidy, draws = curve.tidy(), curve.draws
    others = np.array([draws.drop(index=b).std() for b in draws.index])
    largest = (abs(draws - tidy.estimate.to_numpy()) / others).max(axis=1)
    # Of 30 draws, 0.95 asks for the last.
    c = stats.t.isf(stats.norm.sf(largest.max()), tidy.df)
    expected = tidy.estimate + c * tidy.std_error
    assert_allclose(curve.confint(joint="all").conf_high, expected)


def test_a_curve_has_its_variable_across(fit):
    curve = fit.average_predictions({"grant": [0, 1], "d": [3, 1, 2]})
    axes = curve.plot(quantiles=[0.3, 0.7], labels={"d": "Dose"}).axes
    assert [ax.get_title() for ax in axes] == ["grant = 0", "grant = 1"]
    assert axes[1].get_xlabel() == "Dose" and len(axes[1].collections) == 2
    expected = curve.coef().loc[[f"grant=1, d={d}" for d in (1, 2, 3)], 0.7]
    assert_allclose(axes[1].lines[1].get_xydata().T, [[1, 2, 3], expected])
    (ax,) = fit.average_predictions({"region": ["west", "east"]}).plot().axes
    assert [tick.get_text() for tick in ax.get_xticklabels()] == ["west", "east"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda f: f.average_predictions({"z": 1}), "not a regressor.*'d'"),
        (lambda f: f.average_predictions({"region": "south"}), "no level 'south'"),
        (lambda f: f.average_predictions({"d": "two"}), "give it numbers"),
        (lambda f: f.average_predictions({"d": [1, None]}), "missing value"),
        (lambda f: f.average_predictions({"d": np.inf}), "infinite"),
        (lambda f: f.average_predictions({"d": [1, 1.0]}), "twice"),
        (lambda f: f.average_predictions({"d": []}), "empty"),
        (lambda f: f.average_predictions([1, 2]), "must be a dict"),
        (lambda f: f.average_predictions({"d": range(101), "w": range(100)}), "10,100"),
        (lambda f: f.structural_quantiles({"d": range(10**4 + 1)}), "10,001"),
        (lambda f: f.average_predictions({"d": range(10**12)}), "limit is 10,000"),
        (lambda f: f.marginal_effects(change=2), r"change=\(2, 3\)"),
        (lambda f: f.marginal_effects(by="femal"), "female"),
        (lambda f: f.marginal_effects(by="w"), "gives no groups"),
        (lambda f: pickle.loads(pickle.dumps(f)).marginal_effects(by="wt"), "by=data"),
    ],
)
def test_refusals(fit, call, words):
    with pytest.raises(CQIVError, match=words):
        call(fit)


@pytest.mark.parametrize(
    ("stored", "values", "words"),
    [
        ("d**2", {"d": 2}, r"I\(d\*\*2\) in place of stored"),
        ("grant * w", {"grant": 1}, "In place of stored, write the function of grant"),
        ("(region == 'west') * w", {"region": "east"}, "computed from region"),
    ],
)
def test_a_stored_function_of_the_variable_is_refused(stored, values, words):
    data = sample().assign(stored=lambda t: t.eval(stored))
    formula = "y ~ d + w + grant + region + stored"
    fit = cqiv(formula, data, quantiles=U, censor="c", bootstrap=None)
    for call in fit.average_predictions, fit.structural_quantiles:
        with pytest.raises(CQIVError, match=words):
            call(values)


def test_an_empty_cell_has_no_effect():
    data = sample().assign(grant=lambda t: t.grant * (t.region != "west"))
    fit = cqiv("y ~ d + grant * region", data, censor="c", bootstrap=None)
    with pytest.raises(CQIVError, match="with grant = 1, so the model says nothing"):
        fit.marginal_effects("grant")


def test_extrapolation_and_rows_with_no_group_are_warned_of(fit):
    with pytest.warns(CQIVWarning, match="as 40, so the model is extrapolated"):
        fit.average_predictions({"d": [2, 40]})
    with pytest.warns(CQIVWarning, match="No group holds the 300 rows"):
        found = fit.marginal_effects(by=np.tile([0, 1, np.nan], 300))
    full = fit.marginal_effects(by=np.tile([0, 1, 2], 300))
    assert_allclose(found.coef(), full.coef()[:2])


def test_groups_are_those_of_the_data_as_it_was_fitted():
    data = sample()
    fit = cqiv("y ~ d", data, censor="c", bootstrap=None)
    before = fit.marginal_effects("d", by="female").coef()
    data["female"] = 1 - data["female"]
    pd.testing.assert_frame_equal(fit.marginal_effects("d", by="female").coef(), before)


@pytest.mark.parametrize("quantiles", [0.1, [0.33, 0.5], U])
@pytest.mark.parametrize("spread", [0, 2])
def test_structural_quantiles_are_true_however_few_are_fitted(quantiles, spread):
    rng = np.random.default_rng(0)
    d, w, e = rng.standard_normal((3, 20_000))
    data = {"y": d + spread * w + e, "d": d, "w": w}
    fit = cqiv("y ~ d + w", data, censor=None, quantiles=quantiles, reps=20)
    found = fit.structural_quantiles({"d": 0}).tidy()
    assert list(found["quantile"]) == list(fit.coef())
    truth = np.hypot(1, spread) * norm.ppf(found["quantile"])
    assert (abs(found.estimate - truth) < 3 * found.std_error).all()


def test_the_fine_grid_is_fitted_once(caplog):
    fit = cqiv("y ~ d", sample(), censor="c", reps=2)
    caplog.set_level("INFO", "cqivformula")
    for d in 1, 2:
        fit.structural_quantiles({"d": d})
    assert sum("Bootstrap" in line for line in caplog.messages) == 1
