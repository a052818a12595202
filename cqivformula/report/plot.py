"""One panel for each term, in styles that differ in greyscale too."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import is_math_text
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.mathtext import MathTextParser
from matplotlib.patches import Patch

from cqivformula.errors import CQIVError
from cqivformula.report import latex_text, numbers
from cqivformula.report.labels import Joined, Labels, joined, render
from cqivformula.report.sheet import Bins, Sheet, all_quantiles, coverage, split_by_kind
from cqivformula.report.terms import Part, ReportedTerm
from cqivformula.report.wording import MEASURES, OUTCOMES

# A sample of what is drawn, and its name in the legend.
_Key = tuple[Artist, str]

# The width and height of a panel, in inches.
_PANEL_INCHES = 3.1, 2.5
_LONE_PANEL_INCHES = 4.8, 3.2
_CURVE_INCHES = 3.4, 3.0
_LONE_CURVE_INCHES = 5.2, 3.8
# A panel with a row for each model grows with them, and their names need room.
_MODELS_WIDTH = 2.4
_MODELS_BASE_HEIGHT = 1.0
_MODEL_HEIGHT = 0.25
_MODEL_NAMES_WIDTH = 1.8
_NARROWEST_FIGURE = 4.0
_LEGEND_HEIGHT = 0.3
_KEY_WIDTH = 0.6  # of an entry in a legend, without its name
_LETTER_WIDTH = 0.065

# Text wraps after so many letters: in a legend, and in a panel's title or labels.
_LONG_LINE = 60
_SHORT_LINE = 33

_COLOURS = ("#16365c", "#d55e00", "#2a9d78", "#a8538a", "#555555")
_DASHES = ("-", "--", "-.", (0, (7, 2, 1, 2, 1, 2)))
_MARKERS = "os^Dv"
_JOINT: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2, "markersize": 4}
_HOLLOW: dict[str, Any] = {
    "linestyle": "",
    "markerfacecolor": "white",
    "markersize": 5,
    "zorder": 4,
}
_ZERO_LINE: dict[str, Any] = {"color": "0.35", "linewidth": 0.7, "zorder": 1.5}
_VIRIDIS_END = 0.85  # the scale of colour stops short of its palest end
_MOST_MARKERS = 25
# Up to this many quantiles, several models' intervals stand side by side.
_FEW = 7
_SHADE = 0.22
MOST_PANELS = 100


class _QuantileAxis(NamedTuple):
    """Where estimates stand along an axis of quantiles."""

    limits: tuple[float, float]
    bars: bool  # whether intervals are bars, rather than bands
    step: float  # between the bars of two models at one quantile


def _quantile_axis(quantiles: Sequence[float], models: int) -> _QuantileAxis:
    """Lay out the axis for some models that have quantiles."""
    are_few = len(quantiles) <= _FEW
    bars = len(quantiles) == 1 or (models > 1 and are_few)
    gaps = np.diff(quantiles)
    margin = 0.05 * (quantiles[-1] - quantiles[0])
    if margin == 0:  # a single quantile
        margin = 0.1
    # The bars at one quantile share at most half of the way to the next.
    way_to_next = min([*gaps, 4 * margin])
    step = way_to_next / (2 * models)
    if bars:
        room_for_bars = step * models * 0.7
        margin = max(margin, room_for_bars)
    return _QuantileAxis(
        limits=(quantiles[0] - margin, quantiles[-1] + margin),
        bars=bars,
        step=step,
    )


def by_quantile(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm], labels: Labels, ax: Any
) -> Figure:
    """Draw a panel for each term, with the quantiles across."""
    quantiles = [u for u in all_quantiles(sheets) if not isinstance(u, str)]
    if not quantiles:
        return by_model(sheets, terms, labels, ax)
    # One model's quantile functions share a panel, since their gap is the effect.
    together = [t for t in terms if t.is_quantile_function and len(sheets) == 1]
    terms = [term for term in terms if term not in together]
    points, means = split_by_kind(sheets)
    axis = _quantile_axis(quantiles, len(points))
    # The quantiles are the subject, so they get the first styles and the shading.
    styles = {i: _style(k) for k, i in enumerate([*points, *means])}
    for i in means:
        styles[i]["marker"] = ""

    count = len(terms) + bool(together)
    axes = _axes(ax, count)
    for panel, term in zip(axes, terms, strict=False):
        _draw_term(panel, sheets, term, styles, axis)
        _dress(panel, axes[0], labels(term), x="Quantile", y=_measure(sheets))
    function_keys = []
    if together:
        function_keys = _draw_together(axes[count - 1], sheets[0], together, labels)
    for panel in axes[:count]:
        # Failed quantiles keep their place, so that they show as gaps.
        panel.set_xlim(axis.limits)
        if len(quantiles) <= 3:
            panel.set_xticks(quantiles)
    keys: list[_Key] = [
        (Line2D([], [], **styles[i]), labels.name(sheet.name) or "Estimate")
        for i, sheet in enumerate(sheets)
    ]
    keys = [*(keys if terms else []), *function_keys]
    band_keys = _band_keys(sheets, bars=axis.bars) + _warned_keys(sheets)
    return _with_legend(axes, [*keys, *band_keys], below=ax is None)


def _draw_together(
    panel: Axes, sheet: Sheet, terms: Sequence[ReportedTerm], labels: Labels
) -> list[_Key]:
    """Draw quantile functions on one axis, in styles that an effect does not have."""
    keys: list[_Key] = []
    for k, term in enumerate(terms, 1):
        rows = _rows(_as_drawn(sheet), term)
        _curve(panel, rows["quantile"].to_numpy(float), rows, _style(k), shaded=True)
        keys.append((Line2D([], [], **_style(k)), labels(term)))
    _dress(panel, panel, "Compliers' quantiles", x="Quantile", y=labels(sheet.outcome))
    return keys


def _draw_term(
    panel: Axes,
    sheets: Sequence[Sheet],
    term: ReportedTerm,
    styles: dict[int, dict[str, Any]],
    axis: _QuantileAxis,
) -> None:
    """Draw a term across the quantiles, for each sheet that has it."""
    panel.axhline(0, **_ZERO_LINE)
    points, means = split_by_kind(sheets)
    is_first = True
    for i in [*points, *means]:
        rows = _rows(sheets[i], term)
        if rows.empty:
            continue
        if i in points:
            u = rows["quantile"].to_numpy(float)
            if axis.bars:
                steps_from_centre = points.index(i) - (len(points) - 1) / 2
                u = u + axis.step * steps_from_centre
            _curve(panel, u, rows, styles[i], shaded=is_first, bars=axis.bars)
        else:  # a mean is a level line
            ends = np.array(axis.limits)
            at_ends = rows.iloc[[0, 0]]
            _curve(panel, ends, at_ends, styles[i], shaded=axis.bars or is_first)
        is_first = False


def by_value(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm], labels: Labels, ax: Any
) -> Figure:
    """Draw curves: a variable across, and a line for each quantile or model."""
    across, places, is_number = _across(terms)
    cases = _cases(terms, across, places)
    sheets = [_as_drawn(sheet) for sheet in sheets]
    quantiles = numbers.quantile_names(all_quantiles(sheets))
    # Models of one quantile each share a panel. Others get a panel each.
    if all(len(sheet.quantiles) == 1 for sheet in sheets):
        groups = [list(sheets)]
    else:
        groups = [[sheet] for sheet in sheets]
    panels = [(case, group) for case in cases for group in groups]
    inches = _CURVE_INCHES if len(panels) > 1 else _LONE_CURVE_INCHES

    kinds = {(sheet.outcome.name, _measure([sheet])) for sheet in sheets}
    are_alike = len(kinds) == 1 or len(groups) == 1
    axes = _axes(ax, len(panels), inches)
    handles: dict[str, Artist] = {}
    for panel, (case, group) in zip(axes, panels, strict=False):
        points = cases[case]
        handles |= _draw_curves(panel, group, points, quantiles, labels, is_number)
        title = _case_in_words(case, labels)
        if len(groups) > 1:
            title.insert(0, labels.name(group[0].name))
        outcomes = {labels(sheet.outcome) for sheet in group}
        subject = _measure(group)
        if len(outcomes) == 1:
            subject = Joined(subject, ": ", outcomes.pop())
        heading = joined(", ", title)
        # Panels of unlike outcomes each have their own label, and their own scale.
        first = axes[0] if are_alike else panel
        _dress(panel, first, heading, x=_variable(labels, across), y=subject)
        if not is_number:
            texts = [_text(value, _SHORT_LINE // 2)["text"] for value in places]
            panel.set_xticks(list(places.values()), texts, parse_math=False)
        if ax is None and panel is not first:
            panel.sharey(axes[0])
            panel.autoscale(axis="y")
    keys = [(handle, name) for name, handle in handles.items()]
    band_keys = _band_keys(sheets[:1], bars=not is_number) + _warned_keys(sheets)
    return _with_legend(axes, [*keys, *band_keys], below=ax is None)


def _cases(
    terms: Sequence[ReportedTerm], across: str, places: dict[str, float]
) -> dict[ReportedTerm, dict[float, str]]:
    """Group the terms that differ only in `across`, and name the one at each place."""
    cases: dict[ReportedTerm, dict[float, str]] = {}
    for term in terms:
        held = tuple(pair for pair in term.given if pair[0] != across)
        name = "".join(part.name + part.suffix for part in term.parts)
        case = ReportedTerm(name, term.parts, given=held)
        value = dict(term.given)[across]
        points = cases.setdefault(case, {})
        points[places[value]] = term.name
    return cases


def _case_in_words(case: ReportedTerm, labels: Labels) -> list[str]:
    """Name a curve's term, if it has one, and the values that are held along it."""
    words = []
    if case.parts:
        words.append(labels(replace(case, given=())))
    for name, value in case.given:
        words.append(Joined(_variable(labels, name), " = ", value))
    return words


def _draw_curves(
    panel: Axes,
    sheets: Sequence[Sheet],
    points: dict[float, str],
    quantiles: dict[numbers.Quantile, str],
    labels: Labels,
    is_number: bool,
) -> dict[str, Artist]:
    """Draw a line for each sheet and quantile; return the legend's samples by name."""
    x = sorted(points)
    term_names = [points[place] for place in x]
    lines = [(sheet, u) for sheet in sheets for u in sheet.quantiles]
    are_models = len(sheets) > 1
    # Of many quantiles, the legend names only a few, evenly spaced.
    named_every = math.ceil(len(quantiles) / _FEW)
    handles: dict[str, Artist] = {}
    for k, (sheet, u) in enumerate(lines):
        if are_models:
            place = k
            style = _style(place)
        else:
            place = list(quantiles).index(u)
            style = _line_style(place, lines=len(quantiles), points=len(x))
        shift = 0.0
        if not is_number:
            # Categories are not joined up. Their bars share half of the way between.
            style["linestyle"] = ""
            shift = 0.5 * (k + 0.5 - len(lines) / 2) / len(lines)
        at_quantile = sheet.tidy[sheet.tidy["quantile"] == u]
        rows = at_quantile.set_index("term").reindex(term_names)
        _curve(panel, np.add(x, shift), rows, style, shaded=True, bars=not is_number)

        name = quantiles[u]
        if not isinstance(u, str):
            name = f"Quantile {name}"
        if are_models:
            name = Joined(labels.name(sheet.name), f", {name.lower()}")
        if place % named_every == 0:
            handles[name] = Line2D([], [], **style)
    return handles


def _as_drawn(sheet: Sheet) -> Sheet:
    """Leave out the quantiles that failed, and stop the bands at the limits."""
    tidy = sheet.tidy
    has_any = tidy["estimate"].notna().groupby(tidy["quantile"]).transform("any")
    if has_any.any():
        tidy = tidy[has_any]
    if sheet.bounds:
        ends = [name for name in tidy if name.endswith(("_low", "_high"))]
        tidy = tidy.assign(**tidy[ends].clip(*sheet.bounds))
    return replace(sheet, tidy=tidy)


def _across(terms: Sequence[ReportedTerm]) -> tuple[str, dict[str, float], bool]:
    """Choose the variable with most values; place them, and say if they are numbers."""
    givens = [dict(term.given) for term in terms]
    values: dict[str, list[str]] = {}
    for name in givens[0]:
        if all(name in given for given in givens):
            values[name] = list(dict.fromkeys(given[name] for given in givens))
    if not values:
        raise CQIVError(
            "These curves share no variable to put across. Plot each on its own."
        )
    across = max(values, key=lambda name: len(values[name]))
    x = pd.to_numeric(pd.Series(values[across]), errors="coerce")
    is_dummy = set(x) == {0, 1}
    is_number = bool(np.isfinite(x).all() and x.is_unique and not is_dummy)
    places = x.tolist() if is_number else range(len(x))
    return across, dict(zip(values[across], places, strict=True)), is_number


def _variable(labels: Labels, name: str) -> str:
    """Return the label of a variable."""
    return labels(ReportedTerm(name, (Part.of(name),)))


def _line_style(i: int, lines: int, points: int) -> dict[str, Any]:
    """Past a few lines, which lie in order, tell them apart by a scale of colour."""
    style = _style(i)
    if points > _FEW:
        style["marker"] = ""
    if lines > len(_COLOURS):
        colour = mpl.colormaps["viridis"](_VIRIDIS_END * i / (lines - 1))
        style |= {"color": colour, "linestyle": "-", "linewidth": 1.1}
    return style


def p_value_curves(
    curves: Mapping[numbers.Quantile, np.ndarray],
    ends: Sequence[float],
    level: float,
    name: str,
    ax: Any,
) -> Figure:
    """Draw p-values against a coefficient, round the `ends` of the robust sets."""
    (panel,) = _axes(ax, 1, _LONE_CURVE_INCHES)[:1]
    names = numbers.quantile_names(curves)
    keys: list[_Key] = []
    for k, (u, (values, p)) in enumerate(curves.items()):
        style = _line_style(k, len(curves), values.size)
        panel.plot(values, p, **style)
        label = names[u] if isinstance(u, str) else f"Quantile {names[u]}"
        keys.append((Line2D([], [], **style), label))
    rule = panel.axhline(1 - level, **_ZERO_LINE)
    keys.append((rule, f"{numbers.percent(level)} set: above this line"))
    # A search goes far out, but all that there is to see lies near the ends.
    near = [end for end in ends if math.isfinite(end)]
    for values, _ in curves.values():
        if len(set(near)) < 2:
            near += np.quantile(values, [0.4, 0.6]).tolist()
    if near:
        margin = (max(near) - min(near)) / 2
        panel.set_xlim(min(near) - margin, max(near) + margin)
    panel.set_ylim(0, 1.02)
    _dress(panel, panel, "", x=Joined("Coefficient of ", name), y="p-value")
    return _with_legend([panel], keys, below=ax is None)


def bins(
    panels: Sequence[Bins],
    variable: str | None,
    level: float,
    ax: Any,
    *,
    is_mean: bool,
) -> Figure:
    """Draw the shares in some bins, over the band that a right model allows."""
    axes = _axes(ax, len(panels))
    expected = _style(1)
    expected["marker"] = ""
    for panel, found in zip(axes, panels, strict=False):
        low, high = np.clip(
            [found.chance - found.half, found.chance + found.half], 0, 1
        )
        _draw_band(panel, found.x, low, high, expected, shaded=True)
        panel.plot(found.x, found.chance, **expected)
        panel.plot(found.x, found.share, **_style(0))
        if found.levels:
            panel.set_xticks(range(len(found.levels)), found.levels, parse_math=False)
        y = "Share uncensored" if is_mean else "Share below the fit"
        _dress(panel, axes[0], found.title, x=variable or "Fitted value", y=y)
    keys: list[_Key] = [
        (Line2D([], [], **_style(0)), "In the sample"),
        (Line2D([], [], **expected), "By the model"),
        (
            Patch(facecolor=expected["color"], alpha=_SHADE),
            f"{numbers.percent(level)} by chance",
        ),
    ]
    return _with_legend(axes, keys, below=ax is None)


def by_model(
    sheets: Sequence[Sheet], terms: Sequence[ReportedTerm], labels: Labels, ax: Any
) -> Figure:
    """Draw a panel for each term and quantile, with a row for each model."""
    quantiles = numbers.quantile_names(all_quantiles(sheets))
    names = [_text(labels.name(sheet.name), _LONG_LINE) for sheet in sheets]
    cases = [(term, u) for term in terms for u in quantiles]
    height = _MODELS_BASE_HEIGHT + _MODEL_HEIGHT * len(sheets)
    names_width = _MODEL_NAMES_WIDTH if len(sheets) > 1 else 0.0

    axes = _axes(ax, len(cases), (_MODELS_WIDTH, height), more=names_width)
    for k, (panel, (term, u)) in enumerate(zip(axes, cases, strict=False)):
        rows = pd.concat(
            _rows(sheet, term).set_index("quantile").reindex([u]) for sheet in sheets
        )
        _draw_models(panel, rows)
        at = "" if isinstance(u, str) else f", at {quantiles[u]}"
        title = Joined(labels(term), at)
        _dress(panel, axes[0], title, x=_measure(sheets), y="")
        _name_models(panel, names, shown=_starts_row(panel, axes[0]))
        continues_term = k % len(quantiles) > 0
        if continues_term:
            panel.sharex(axes[k - 1])
        panel.autoscale(axis="x")
    point = Line2D([], [], color=_COLOURS[0], marker="o", markersize=4, linestyle="")
    keys = [(point, "Estimate"), *_band_keys(sheets, bars=True, marker="_")]
    keys += _warned_keys(sheets)
    return _with_legend(axes, keys, below=ax is None)


def _draw_models(panel: Axes, rows: pd.DataFrame) -> None:
    """Draw each model's estimate and intervals, with a dotted line at the first."""
    y = np.arange(len(rows))
    colour = _COLOURS[0]
    panel.axvline(0, **_ZERO_LINE)
    if len(rows) > 1:
        panel.axvline(rows["estimate"].iloc[0], color=colour, ls=":", lw=0.8)
    panel.plot(rows["estimate"], y, "o", color=colour, markersize=4)
    _mark_warned(panel, rows["estimate"].to_numpy(), y, rows, _style(0))
    low, high = _draw_open_ends(panel, y, rows, colour, upright=False)
    panel.hlines(y, low, high, color=colour)
    if "joint_low" in rows:
        for end in ("joint_low", "joint_high"):
            panel.plot(rows[end], y, "x", color=colour, markersize=4)


def _name_models(panel: Axes, names: Sequence[dict[str, Any]], *, shown: bool) -> None:
    """Give each model a tick, from the top down, with its name if that is `shown`."""
    panel.set_ylim(len(names) - 0.5, -0.5)
    texts = [name["text"] if shown else "" for name in names]
    panel.set_yticks(np.arange(len(names)), texts)
    for tick, name in zip(panel.get_yticklabels(), names, strict=True):
        tick.set_parse_math(name.get("parse_math", True))


def _rows(sheet: Sheet, term: ReportedTerm) -> pd.DataFrame:
    return sheet.tidy[sheet.tidy["term"] == term.name]


def _measure(sheets: Sequence[Sheet]) -> str:
    """Name what the sheets estimate, if they agree on it."""
    measures = set()
    for sheet in sheets:
        kind, on = sheet.measure.kind, sheet.measure.on or ""
        if kind == "prediction" and on in ("probability", "uncensored"):
            measures.add(OUTCOMES[on][0])
        else:
            measures.add(MEASURES[kind])
    return measures.pop() if len(measures) == 1 else "Estimate"


def _curve(
    panel: Axes,
    x: np.ndarray,
    rows: pd.DataFrame,
    style: dict[str, Any],
    *,
    shaded: bool,
    bars: bool = False,
) -> None:
    """Draw estimates with their intervals: as bars, or a shaded or outlined band."""
    estimate = rows["estimate"].to_numpy()
    colour = style["color"]
    marked = None  # which is every point, to matplotlib
    if x.size > _MOST_MARKERS:
        marked = _alone(estimate)
    panel.plot(x, estimate, markevery=marked, zorder=3, **style)
    _mark_warned(panel, x, estimate, rows, style)

    if _has_values(rows, "conf_low"):
        low = rows["conf_low"].to_numpy()
        high = rows["conf_high"].to_numpy()
        is_open = np.isinf(low) | np.isinf(high)
        alone = _unjoined(np.where(is_open, np.nan, low), bars) | is_open
        low, high = _draw_open_ends(panel, x, rows, colour, upright=True)
        in_band = ~alone & ~np.isnan(low)
        if in_band.any():
            low_band, high_band = np.where(alone, np.nan, [low, high])
            _draw_band(panel, x, low_band, high_band, style, shaded=shaded)
        if alone.any():
            _draw_bars(panel, x[alone], low[alone], high[alone], colour)

    if _has_values(rows, "joint_low"):
        low = rows["joint_low"].to_numpy()
        high = rows["joint_high"].to_numpy()
        alone = _unjoined(low, bars)
        joint = dict(_JOINT)
        if bars:
            joint["linestyle"] = ""
        for end in (low, high):
            panel.plot(x, end, color=colour, marker="x", markevery=alone, **joint)


def _draw_open_ends(
    panel: Axes, places: np.ndarray, rows: pd.DataFrame, colour: Any, *, upright: bool
) -> list[np.ndarray]:
    """Draw an arrow to the edge for each infinite end. Return what is left to draw."""
    estimate = rows["estimate"].to_numpy()

    def in_order(across: Any, along: Any) -> Any:
        return (across, along) if upright else (along, across)

    arrow = {"arrowstyle": "->", "color": colour, "lw": 1, "shrinkA": 0, "shrinkB": 0}
    left = []
    for edge, column in enumerate(["conf_low", "conf_high"]):
        ends = rows[column].to_numpy()
        for i in np.flatnonzero(np.isinf(ends)):
            panel.annotate(
                "",
                xy=in_order(places[i], edge),
                xycoords=in_order("data", "axes fraction"),
                xytext=in_order(places[i], estimate[i]),
                textcoords="data",
                arrowprops=arrow,
            )
        left.append(np.where(np.isinf(ends), estimate, ends))
    return left


def _warned(rows: pd.DataFrame) -> np.ndarray:
    """Mark the estimates at quantiles that were warned of."""
    if "warned" not in rows:
        return np.zeros(len(rows), bool)
    return (rows["warned"].isin([True]) & rows["estimate"].notna()).to_numpy()


def _mark_warned(
    panel: Axes, x: np.ndarray, y: np.ndarray, rows: pd.DataFrame, style: dict[str, Any]
) -> None:
    """Draw hollow markers over those estimates."""
    warned = _warned(rows)
    if warned.any():
        shape = style["marker"] or _MARKERS[0]
        panel.plot(x[warned], y[warned], color=style["color"], marker=shape, **_HOLLOW)


def _warned_keys(sheets: Sequence[Sheet]) -> list[_Key]:
    """Give the legend's entry for hollow markers, if there are any."""
    if not any(_warned(sheet.tidy).any() for sheet in sheets):
        return []
    sample = Line2D([], [], color="0.2", marker=_MARKERS[0], **_HOLLOW)
    return [(sample, "Hollow: see the warnings")]


def _has_values(rows: pd.DataFrame, column: str) -> bool:
    return column in rows and bool(rows[column].notna().any())


def _draw_band(
    panel: Axes,
    x: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    style: dict[str, Any],
    *,
    shaded: bool,
) -> None:
    colour = style["color"]
    if shaded:
        panel.fill_between(x, low, high, color=colour, alpha=_SHADE, lw=0)
    else:
        for end in (low, high):
            panel.plot(x, end, color=colour, ls=style["linestyle"], linewidth=0.6)


def _draw_bars(
    panel: Axes, x: np.ndarray, low: np.ndarray, high: np.ndarray, colour: Any
) -> None:
    # A percentile interval need not hold the estimate, so a bar has its own middle.
    middle = (high + low) / 2
    half = (high - low) / 2
    panel.errorbar(x, middle, half, fmt="none", color=colour, lw=1, capsize=2)


def _unjoined(low: np.ndarray, bars: bool) -> np.ndarray:
    """Mark the intervals that are not part of a band: with `bars`, all that exist."""
    if bars:
        return ~np.isnan(low)
    return _alone(low)


def _alone(values: np.ndarray) -> np.ndarray:
    """Mark the values that have no neighbour to draw a line to."""
    there = np.pad(~np.isnan(values), 1)
    return there[1:-1] & ~there[:-2] & ~there[2:]


def _style(i: int) -> dict[str, Any]:
    """Give the look of the i-th line, which differs from the next in greyscale too."""
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "linestyle": _DASHES[i % len(_DASHES)],
        "marker": _MARKERS[(i + i // len(_COLOURS)) % len(_MARKERS)],
        "markersize": 3.5,
        "linewidth": 1.4,
    }


def _band_keys(sheets: Sequence[Sheet], *, bars: bool, marker: str = "|") -> list[_Key]:
    """Give the legend's entries for the pointwise intervals and any joint band."""
    if all(sheet.level is None for sheet in sheets):
        return []
    colour = _COLOURS[0] if len(sheets) == 1 else "0.2"
    level = coverage(sheets)
    band: Artist = Patch(facecolor=colour, alpha=_SHADE)
    joint = Line2D([], [], color=colour, **_JOINT)
    if bars:
        band = Line2D([], [], color=colour, marker=marker, markersize=10, linestyle="")
        joint.set(marker="x", linestyle="")
    band_name = f"{level} pointwise"
    if len(sheets) > 1 and not bars:
        band_name += ", shaded or outlined"
    if any(np.isinf(s.tidy[["conf_low", "conf_high"]]).any(axis=None) for s in sheets):
        band_name += "; an arrow has no end"
    if not sheets[0].joint:
        return [(band, band_name)]
    joint_name = f"{level} joint"
    if sheets[0].joint == "all":
        joint_name += " over all points"
    elif any(term.is_point for term in sheets[0].terms):
        joint_name += " over quantiles"  # a reader would take it to be over the curve
    return [(band, band_name), (joint, joint_name)]


def _with_legend(axes: Sequence[Axes], keys: Sequence[_Key], *, below: bool) -> Figure:
    """Return the figure, with any legend `below` it or else in its first panel."""
    figure = axes[0].figure.figure  # the root of any subfigure
    if len(keys) <= 1:
        return figure
    handles = [handle for handle, _ in keys]
    names = [name for _, name in keys]
    style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
    blank = [" "] * len(keys)  # matplotlib would skip a name such as "_a"
    if below:
        across = _legend_columns(names, figure.get_figwidth())
        legend = figure.legend(
            handles, blank, loc="outside lower center", ncols=across, **style
        )
    else:
        legend = axes[0].legend(handles, blank, **style)
    for shown, name in zip(legend.get_texts(), names, strict=True):
        shown.set(**_text(name, _LONG_LINE))
    return figure


def _legend_columns(names: Sequence[str], width: float) -> int:
    """Return the most columns in which a legend fits the figure's width."""
    letters = [min(len(name), _LONG_LINE) for name in names]
    for count in range(len(names), 1, -1):
        longest = [column.max() for column in np.array_split(letters, count)]
        if count * _KEY_WIDTH + sum(longest) * _LETTER_WIDTH <= width:
            return count
    return 1


def _dress(panel: Axes, first: Axes, title: str, x: str, y: str) -> None:
    """Give a panel its title and x label and, at the start of a row, its y label."""
    panel.set_title("", fontsize="medium").set(**_text(title))
    panel.set_xlabel("").set(**_text(x))
    if _starts_row(panel, first):
        panel.set_ylabel("").set(**_text(y))


def _starts_row(panel: Axes, first: Axes) -> bool:
    spec = panel.get_subplotspec()
    return panel is first or spec is None or spec.is_first_col()


def _axes(
    ax: Any, count: int, inches: tuple[float, float] | None = None, more: float = 0
) -> list[Axes]:
    """Return the user's axes, or new ones of some size, with `more` on the left."""
    from matplotlib import pyplot

    if count > MOST_PANELS:
        raise CQIVError(
            f"A figure has at most {MOST_PANELS} panels, and this needs {count:,}. "
            "Plot some at a time with terms=[...] or quantiles=[...]."
        )
    if ax is not None:
        return _own_axes(ax, count)
    across = 2 if count == 4 else min(count, 3 if count <= 12 else 5)
    down = math.ceil(count / across)
    if inches is None:
        inches = _PANEL_INCHES if count > 1 else _LONE_PANEL_INCHES
    panel_width, panel_height = inches
    width = max(panel_width * across + more, _NARROWEST_FIGURE)
    height = panel_height * down + _LEGEND_HEIGHT
    figure = pyplot.figure(figsize=(width, height), layout="constrained")
    axes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _own_axes(ax: Any, count: int) -> list[Axes]:
    """Check that the user's axes are enough for `count` panels, and list them."""
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(panel, Axes) for panel in axes):
        raise CQIVError("ax must be a matplotlib Axes, or a list or array of them.")
    if len(axes) < count:
        raise CQIVError(
            f"There are {count} terms to plot, and ax has room for {len(axes)}. Give "
            "one Axes for each, or choose fewer with terms=."
        )
    return axes


def _text(words: str, letters: int = _SHORT_LINE) -> dict[str, Any]:
    """Give the properties of a matplotlib text in which only a label has maths."""
    if mpl.rcParams["text.usetex"]:
        return {"text": latex_text.text(words)}
    marked = render(words, lambda plain: plain.replace("$", r"\$"), "${}$".format)
    if not is_math_text(marked):
        plain = textwrap.fill(render(words, str, str), letters)
        return {"text": plain, "parse_math": False}
    try:
        MathTextParser("path").parse(marked)
    except ValueError:
        raise CQIVError(
            f"matplotlib cannot typeset the maths in the label {words!r}. Correct "
            r"it, or write \$ for a dollar sign."
        ) from None
    return {"text": marked, "parse_math": True}
