"""One panel for each term, in styles that differ in greyscale too."""

import math
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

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
from cqivformula.report import latex_text
from cqivformula.report.labels import Label, render
from cqivformula.report.sheet import Sheet, coverage

_PANEL_INCHES = 3.1, 2.5
_TITLE_LETTERS = 32

_COLOURS = ("#16365c", "#d55e00", "#2a9d78", "#a8538a", "#555555")
_DASHES = ("-", "--", "-.", (0, (7, 2, 1, 2, 1, 2)))
_MARKERS = "os^Dv"
_JOINT: dict[str, Any] = {"linestyle": ":", "linewidth": 1.2, "markersize": 4}
_MOST_MARKERS = 25


def plot(
    sheets: Sequence[Sheet], terms: Sequence[str], labels: Mapping[str, Label], ax: Any
) -> Figure:
    """Draw the sheets on new axes, or on the user's."""
    titles = [_text(labels.get(term, term), _TITLE_LETTERS) for term in terms]
    handles, names = keys(sheets)
    entries = [_text(name) for name in names]
    axes = _new_axes(len(terms)) if ax is None else _own_axes(ax, len(terms))
    quantiles = sorted({u for sheet in sheets for u in sheet.quantiles})
    margin = 0.05 * (quantiles[-1] - quantiles[0]) or 0.1
    measures = {sheet.measure for sheet in sheets}
    for panel, term, title in zip(axes, terms, titles, strict=False):
        panel.axhline(0, color="0.35", linewidth=0.7, zorder=1.5)
        draw(panel, sheets, term, margin)
        panel.set_title("", fontsize="medium").set(**title)
        panel.set_xlabel("Quantile")
        spec = panel.get_subplotspec()
        if panel is axes[0] or spec is None or spec.is_first_col():
            panel.set_ylabel(sheets[0].measure if len(measures) == 1 else "Estimate")
        # Failed quantiles keep their place, so that they show as gaps.
        panel.set_xlim(quantiles[0] - margin, quantiles[-1] + margin)
        if len(quantiles) <= 5 and min(np.diff(quantiles), default=1) > 2.5 * margin:
            panel.set_xticks(quantiles)

    figure = axes[0].figure.figure  # the root of any subfigure
    if len(handles) > 1:
        style: dict[str, Any] = {"frameon": False, "fontsize": "small"}
        blank = [" "] * len(handles)  # matplotlib would skip a name such as "_a"
        if ax is None:
            across = 2 * min(len(terms), 3)
            across = math.ceil(len(handles) / math.ceil(len(handles) / max(across, 3)))
            legend = figure.legend(
                handles, blank, loc="outside lower center", ncols=across, **style
            )
        else:
            legend = axes[0].legend(handles, blank, **style)
        for shown, entry in zip(legend.get_texts(), entries, strict=True):
            shown.set(**entry)
    return figure


def _new_axes(count: int) -> list[Axes]:
    from matplotlib import pyplot

    across = 2 if count == 4 else min(count, 3 if count <= 12 else 5)
    down = math.ceil(count / across)
    wide, high = _PANEL_INCHES if count > 1 else (4.8, 3.2)
    figure = pyplot.figure(
        figsize=(wide * across, high * down + 0.3), layout="constrained"
    )
    axes = [figure.add_subplot(down, across, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return axes


def _own_axes(ax: Any, count: int) -> list[Axes]:
    axes = list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(panel, Axes) for panel in axes):
        raise CQIVError("ax must be a matplotlib Axes, or a list or array of them.")
    if len(axes) < count:
        raise CQIVError(
            f"There are {count} terms to plot, and ax has room for {len(axes)}. Give "
            "one Axes for each term, or choose fewer with terms=."
        )
    return axes


def _text(words: str, letters: int = 60) -> dict[str, Any]:
    """Give the properties of a matplotlib text in which only a label has maths."""
    if mpl.rcParams["text.usetex"]:
        return {"text": latex_text.text(words)}
    marked = render(words, lambda plain: plain.replace("$", r"\$"), "${}$".format)
    if not is_math_text(marked):
        plain = render(words, str, str)
        wrapped = textwrap.fill(plain, letters) if len(plain) > letters else plain
        return {"text": wrapped, "parse_math": False}
    try:
        MathTextParser("path").parse(marked)
    except ValueError:
        raise CQIVError(
            f"matplotlib cannot typeset the maths in the label {words!r}. Correct "
            r"it, or write \$ for a dollar sign."
        ) from None
    return {"text": marked, "parse_math": True}


def draw(panel: Axes, sheets: Sequence[Sheet], term: str, margin: float) -> None:
    """Draw each sheet that has the term; `margin` is the room beside a point."""
    for i, sheet in enumerate(sheets):
        rows = sheet.tidy[sheet.tidy["term"] == term]
        if len(rows):
            # Error bars of several fits would hide each other.
            shift = margin * (2 * i + 1 - len(sheets)) / (2 * len(sheets))
            _curve(panel, rows, _style(i), 0.22 if len(sheets) == 1 else 0.13, shift)


def keys(sheets: Sequence[Sheet]) -> tuple[list[Artist], list[str]]:
    """Give the handles and the names of a legend."""
    handles: list[Artist] = [Line2D([], [], **_style(i)) for i in range(len(sheets))]
    names = [sheet.name or "Estimate" for sheet in sheets]
    if any(sheet.level is not None for sheet in sheets):
        colour = _COLOURS[0] if len(sheets) == 1 else "0.2"
        if single := all(len(sheet.quantiles) == 1 for sheet in sheets):
            handles.append(Line2D([], [], color=colour, marker="|", ms=10, ls=""))
        else:
            handles.append(Patch(facecolor=colour, alpha=0.22))
        names.append(f"{coverage(sheets)} pointwise")
        if "joint_low" in sheets[0].tidy:
            joint = Line2D([], [], color=colour, **_JOINT)
            if single:
                joint.set(marker="x", linestyle="")
            handles.append(joint)
            names.append(f"{coverage(sheets)} joint")
    return handles, names


def _style(i: int) -> dict[str, Any]:
    return {
        "color": _COLOURS[i % len(_COLOURS)],
        "linestyle": _DASHES[i % len(_DASHES)],
        "marker": _MARKERS[i % len(_MARKERS)],
        "markersize": 3.5,
        "markerfacecolor": "white" if i % 2 else "auto",
        "linewidth": 1.4,
    }


def _curve(
    panel: Axes, rows: pd.DataFrame, style: dict[str, Any], alpha: float, shift: float
) -> None:
    u, estimate = rows["quantile"].to_numpy(), rows["estimate"].to_numpy()
    colour, alone = style["color"], _alone(estimate)
    marked = alone if u.size > _MOST_MARKERS else None
    u = u + shift * alone
    panel.plot(u, estimate, markevery=marked, zorder=3, **style)
    for kind in ("conf", "joint"):
        if f"{kind}_low" not in rows or rows[f"{kind}_low"].isna().all():
            continue
        low, high = rows[f"{kind}_low"].to_numpy(), rows[f"{kind}_high"].to_numpy()
        alone = _alone(low)
        if kind == "joint":
            for end in (low, high):
                panel.plot(u, end, color=colour, marker="x", markevery=alone, **_JOINT)
            continue
        if (~alone & ~np.isnan(low)).any():
            band = np.where(alone, np.nan, low)
            panel.fill_between(u, band, high, color=colour, alpha=alpha, linewidth=0)
        if alone.any():
            # A percentile interval need not hold the estimate.
            middle, half = (high + low)[alone] / 2, (high - low)[alone] / 2
            panel.errorbar(u[alone], middle, half, fmt="none", color=colour, capsize=3)


def _alone(values: np.ndarray) -> np.ndarray:
    """Mark the values that have no neighbour to draw a line to."""
    there = np.pad(~np.isnan(values), 1)
    return there[1:-1] & ~there[:-2] & ~there[2:]
