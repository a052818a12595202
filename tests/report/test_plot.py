import io
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from cqivformula import CQIVError, CQIVWarning, compare, cqiv, datasets, tobit
from cqivformula.notes import Gravity, Notes
from cqivformula.report.labels import Labels
from cqivformula.report.plot import by_quantile
from cqivformula.report.sheet import Sheet
from cqivformula.report.terms import ReportedTerm


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def legend(figure):
    return [text.get_text() for text in figure.legends[0].get_texts()]


@pytest.mark.parametrize("count", [3, 19])
def test_a_panel_shows_the_estimates_and_both_bands(fits, count):
    fit, settings = fits[count], dict(mpl.rcParams)
    figure = fit.plot(joint=True)
    assert isinstance(figure, Figure) and titles(figure) == list(fit.coef().index)
    assert dict(mpl.rcParams) == settings
    zero, curve, low, high = figure.axes[1].lines
    assert list(zero.get_ydata()) == [0, 0]
    assert_allclose(curve.get_xydata(), fit.coef().loc["d"].reset_index())
    joint = fit.confint(joint=True).xs("d", level="term")
    assert_allclose([low.get_ydata(), high.get_ydata()], joint.T)
    edge = figure.axes[1].collections[0].get_paths()[0].vertices[:, 1]
    assert set(edge) == set(fit.confint().xs("d", level="term").stack())
    assert legend(figure) == ["Estimate", "95% pointwise", "95% joint"]


def test_a_single_quantile_is_a_point_with_an_error_bar(fits):
    (ax,) = fits[1].plot("d").axes
    (bar,) = ax.containers[0].lines[2][0].get_segments()
    low, high = fits[1].confint().loc[0.5, "d"]
    assert_allclose(bar, [[0.5, low], [0.5, high]])
    assert ax.lines[1].get_marker() == "o"


def test_a_failed_quantile_is_a_gap(gappy):
    (ax,) = gappy.plot("x").axes
    assert np.isnan(ax.lines[1].get_ydata()[0]) and ax.get_xlim()[0] < 0.1
    assert ax.collections[0].get_paths()[0].vertices[:, 0].min() == 0.7


def test_an_estimate_between_gaps_keeps_its_interval():
    b = np.array([1, 1, np.nan, 2, np.nan])
    columns = {"estimate": b, "conf_low": b - 1, "conf_high": b + 1}
    tidy = pd.DataFrame({"quantile": np.arange(1, 6) / 10, "term": "x", **columns})
    (ax,) = by_quantile(
        [Sheet(tidy, [], ReportedTerm("y"), 0.9)],
        [ReportedTerm("x")],
        Labels({}, []),
        None,
    ).axes
    assert_allclose(ax.containers[0].lines[2][0].get_segments(), [[[0.4, 1], [0.4, 3]]])


def test_without_draws_there_is_a_curve_and_no_band():
    data = datasets.simulate(200)
    fit = cqiv("y ~ d", data, censor="c", quantiles=[0.4, 0.6], bootstrap=None)
    figure = fit.plot()
    assert [len(ax.lines) for ax in figure.axes] == [2, 2]
    assert not figure.axes[1].collections and not figure.legends


def test_the_users_own_axes(fits):
    figure = Figure()
    axes = figure.subfigures(1, 2)[0].subplots(3)
    assert fits[3].plot(["w", "d"], labels={"d": "Dose"}, ax=axes) is figure
    assert titles(figure) == ["w", "Dose", ""] and not pyplot.get_fignums()
    with pytest.raises(CQIVError, match="5 terms"):
        fits[3].plot(ax=axes[0])
    with pytest.raises(CQIVError, match="Axes"):
        fits[3].plot("d", ax=figure)


def test_many_dummies_are_left_out_and_it_says_so(dummies):
    with pytest.warns(CQIVWarning, match="4 of 43 terms.*terms="):
        assert titles(dummies.plot()) == ["Intercept", "d", "w", "control(d)"]
    assert titles(dummies.plot("C(g)[T.7]")) == ["C(g)[T.7]"]


def test_names_stay_text_and_labels_may_be_maths(awkward):
    figure = compare({"_a": awkward, "5$": awkward}).plot(labels={"d": r"$\beta$ in $"})
    figure.savefig(io.BytesIO())
    for ax, term in zip(figure.axes, awkward.coef().index, strict=True):
        own = {
            "d": "",
            "control(d)": "Control term: ",
            "residual(d)": "Residual term: ",
        }
        shown = (own[term] + r"$\beta$ in \$", True) if term in own else (term, False)
        assert (ax.get_title(), ax.title.get_parse_math()) == shown
    assert legend(figure)[:2] == ["_a", "5$"]
    with pytest.raises(CQIVError, match="cannot typeset"):
        awkward.plot(labels={"d": r"$\nonsense$"})


def test_compared_fits_differ_without_colour(fits, gappy):
    figure = compare({"A": fits[3], "B": fits[19], "C": gappy}).plot()
    curves = [line for line in figure.axes[0].lines if line.get_zorder() == 3]
    assert [len(curve.get_xdata()) for curve in curves] == [3, 19, 4]
    assert len({c.get_marker() for c in curves}) == 3
    assert len({c.get_linestyle() for c in curves}) == 3
    counts = [sum(x.get_zorder() == 3 for x in ax.lines) for ax in figure.axes]
    assert counts == [3, 2, 2, 1, 2, 2]


def test_effects_plot(fits):
    effect = fits[3].marginal_effects()
    (ax,) = effect.plot(joint=True).axes
    assert_allclose(ax.lines[1].get_ydata(), effect.coef().loc["d"])
    assert ax.get_ylabel() == "Average marginal effect"


def test_few_quantiles_stand_side_by_side_and_many_shade_the_first_model_alone(fits):
    (ax,) = compare({"A": fits[3], "B": fits[3]}).plot("d").axes
    a, b = (np.array(bars.lines[2][0].get_segments()) for bars in ax.containers)
    assert (a[..., 0] < b[..., 0]).all()
    assert_allclose(a[..., 1], fits[3].confint().xs("d", level="term"))

    (ax,) = compare({"A": fits[19], "B": fits[19]}).plot("d").axes
    assert len(ax.collections) == 1
    edges = [line.get_ydata() for line in ax.lines[-2:]]
    assert_allclose(edges, fits[19].confint().xs("d", level="term").T)


def test_means_take_no_room_from_points_nor_their_shading(fits):
    mean = tobit("y ~ d", datasets.simulate(600, 4), censor="c", reps=5)
    (ax,) = compare({"A": mean, "B": mean, "C": fits[3]}).plot("d").axes
    (points,) = (line for line in ax.lines if line.get_marker() == "o")
    assert list(points.get_xdata()) == [0.25, 0.5, 0.75]
    (band,) = ax.collections
    assert set(band.get_paths()[0].vertices[:, 0]) == {0.25, 0.5, 0.75}


@pytest.mark.filterwarnings("ignore::cqivformula.CQIVWarning")
def test_a_curve_keeps_within_its_limit_and_to_its_fitted_quantiles(gappy):
    curve = gappy.average_predictions({"x": [-5, -2, 0, 1]})
    figure = curve.plot()
    assert curve.confint().conf_low.min() < 0
    bands = figure.axes[0].collections
    assert min(band.get_paths()[0].vertices[:, 1].min() for band in bands) == 0
    assert not any("0.10" in text.get_text() for text in figure.legends[0].get_texts())


def test_quantiles_that_were_warned_of_are_hollow(fits):
    def hollow(figure):
        lines = [line for ax in figure.axes for line in ax.lines]
        return [x for a in lines if a.get_mfc() == "white" for x in a.get_xdata()]

    notes = Notes(quiet=True)
    notes.add_at([0.25, 0.5, 0.75], [0, 1, 0], "Beware.", Gravity.BIAS)
    notes.add_at([0.25, 0.5, 0.75], [1, 0, 0], "Just so you know.")
    warned = replace(fits[3], _record=replace(fits[3]._record, notes=tuple(notes)))
    assert hollow(warned.plot("d")) == [0.5]
    assert legend(warned.plot("d"))[-1] == "Hollow: see the warnings"
    assert hollow(warned.average_predictions({"d": [2, 3]}).plot()) == [2, 3]
    for figure in (
        warned.plot("d", quantiles=[0.25, 0.75]),
        compare({"A": fits[3], "B": fits[3]}).plot("d"),
    ):
        assert not hollow(figure) and "Hollow" not in "".join(legend(figure))
