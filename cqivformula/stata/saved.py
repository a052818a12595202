"""The saved results ``e()``, under the paper's names, and as Stata prints them."""

import math
import re
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cqivformula.arrays import Floats, Ints
from cqivformula.effects.averages import Groups, Predictions, Scenario, with_draws
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.estimates.distribution import DrawDistribution, quantile
from cqivformula.estimator.setup import WeightedSample
from cqivformula.report.text import WIDTH, wrap
from cqivformula.report.wording import ESTIMATORS
from cqivformula.solvers.coefficients import Parameters
from cqivformula.stata.call import BOOTSTRAPS, Call
from cqivformula.stata.command import Command

# Keyed by the options exogenous and uncensored.
_REGRESSIONS = {
    (False, False): "cqiv",
    (False, True): "qiv",
    (True, False): "cqr",
    (True, True): "qr",
}
_DUMMY = re.compile(
    r"C\(`?(?P<name>\w+)`?(?:, Treatment\(\d+\))?\)\[T\.(?P<level>.*)\]", re.S
)

# The format %9.0g has so many digits, and takes an exponent below the smallest size.
_DIGITS = 7
_SMALLEST_FIXED = 1e-5
# The widths of a table's cells, and at the least of its labels.
_CELL = 11
_STUB = 12
_QUANTILES_ACROSS = 5  # in one table of diagnostics


def saved_results(command: Command, call: Call, fitted: FittedModel) -> dict[str, Any]:
    """Return every result. One that does not apply is NaN, "" or None."""
    options = command.options
    censored = not options["uncensored"]
    bootstrap = options["confidence"] != "no"
    fixed = censored and not options["censorvar"]
    percents = pd.Index(options["quantiles"], name="quantile")
    return {
        "obs": int(fitted.estimation.used.sum()),
        "censorpt": options["censorpt"] if fixed else np.nan,
        "drop1": options["drop1"] if censored else np.nan,
        "drop2": options["drop2"] if censored else np.nan,
        "bootreps": options["bootreps"] if bootstrap else np.nan,
        "level": options["level"],
        "command": "cqiv",
        "regression": _REGRESSIONS[options["exogenous"], options["uncensored"]],
        "depvar": call.outcome,
        "endogvar": call.endogenous or "",
        "instrument": call.instruments.stata,
        "regressors": call.controls.stata,
        "censorvar": call.arguments["censor"].value if options["censorvar"] else "",
        "firststage": options["firststage"] if call.endogenous else "",
        "confidence": options["confidence"],
        "results": _results(command, fitted, percents),
        "quantiles": np.array(percents),
        "robustcheck": _robustcheck(command, fitted, percents) if censored else None,
    }


def _results(command: Command, fitted: FittedModel, percents: pd.Index) -> pd.DataFrame:
    """Return e(results): a row for each quantile and term, under Stata's names."""
    beta = fitted.estimation.values
    draws = fitted.estimation.draws
    if command.options["corner"]:
        beta, draws = _corner(command, fitted)
    if draws is None:
        draws = np.full((1, *beta.shape), np.nan)
    mean = np.ma.masked_invalid(draws).mean(axis=0).filled(np.nan)
    drawn = DrawDistribution(beta, draws)
    half = quantile(np.abs(draws - beta), fitted.options.level)
    table = np.stack([beta, mean, drawn.se, beta - half, beta + half], axis=-1)

    names = ["_cons", *map(_stata_name, fitted.stage.terms[1:])]
    # Stata puts the constant after the regressors, and the control term after that.
    controls = [
        j for j, c in enumerate(fitted.stage.reported.columns) if c.uses_control
    ]
    if controls:
        names[controls[0]] = "ehat"
    order = [*(j for j in range(1, len(names)) if j not in controls), 0, *controls]
    index = pd.MultiIndex.from_product(
        [percents, [names[j] for j in order]], names=["quantile", "term"]
    )
    columns = ["_b", "mean", "se", "lower", "upper"]
    return pd.DataFrame(table[:, order].reshape(len(index), -1), index, columns)


def _corner(command: Command, fitted: FittedModel) -> tuple[Floats, Floats | None]:
    """Scale every coefficient by the share of rows whose quantile is uncensored."""
    if not fitted.stage.endogenous_is_linear:
        (endogenous,) = fitted.model.endogenous
        raise command.given["corner"].error(
            f"The option corner needs a model that is linear in {endogenous!r}, but "
            "another regressor is a function of it. Call cqiv() with that function "
            f"written out, as in I({endogenous}**2), and then fit.marginal_effects()."
        )
    scenario = Scenario(None, fitted.model.sample.limits)
    return with_draws(
        fitted.estimation, partial(_scaled, scenario, fitted.stage.x.reported)
    )


def _scaled(
    scenario: Scenario, reported: Ints, data: WeightedSample, draw: Parameters
) -> Floats:
    """Return beta(u) times the weighted share of the rows that it puts on no limit."""
    beta = data.setup.restore(draw.coefficients)[:, reported]
    is_on = Predictions(data, draw, np.arange(len(beta))).slopes_in_limits(scenario)
    on_a_limit = sum(is_on, np.zeros(data.w.size))
    off_limits = np.ones((len(beta), 1)) - on_a_limit
    share = Groups().mean(off_limits, data.w)
    return np.where(share == 0, 0, share * beta)


def _stata_name(term: str) -> str:
    """Return a term as Stata names it: 2.region for C(region)[T.2]."""
    if dummy := _DUMMY.fullmatch(term):
        level = dummy["level"].removesuffix(".0")
        return f"{level}.{dummy['name']}"
    return term.strip("`")


def _robustcheck(
    command: Command, fitted: FittedModel, percents: pd.Index
) -> pd.DataFrame:
    """Return e(robustcheck): the diagnostics of steps 1 to 3, under Stata's names."""
    table = fitted.estimation.diagnostics
    options = command.options
    point = options["censorpt"]
    if options["censorvar"]:
        limits = fitted.model.sample.limits
        point = np.median(limits[0].c) if limits else np.nan
    before = table["objective_step2"]
    after = table["objective_step3"]
    side = "below" if options["top"] else "above"
    columns = {
        "complete": table["complete"],
        "k0": table["k0"],
        "pctj0": table["pct_j0"],
        "C": point,
        f"pct{side}censorpt": table["pct_above_censor"],
        "varsig": table["varsigma1"],
        "pctj1": table["pct_j1"],
        "pctj0inj1": table["pct_j0_in_j1"],
        "inj1notj0": table["n_j1_not_j0"],
        "obj1v": before,
        "obj2v": after,
        "thirdbetter": np.where(np.isnan(before + after), np.nan, after < before),
    }
    return pd.DataFrame(columns, percents, dtype=float)


def display(command: Command, e: dict[str, Any], notes: Sequence[str]) -> str:
    """Return the heading, the estimates, the diagnostics and the notes."""
    obs = f"Number of obs = {e['obs']:,}"
    lines = [ESTIMATORS[e["regression"].upper()].ljust(WIDTH - len(obs)) + obs]
    for name, value in _facts(command, e).items():
        lines += wrap(value, f"{name:<19} = ")

    results = e["results"]
    blocks = {
        _heading(percent): block.droplevel("quantile")
        for percent, block in results.groupby(level="quantile")
    }
    lines += ["", *_matrix(e["depvar"], blocks)]
    if e["robustcheck"] is not None and not command.options["norobust"]:
        checks = e["robustcheck"].rename(index=_heading).T
        lines += ["", "Robustness diagnostics"]
        for start in range(0, checks.shape[1], _QUANTILES_ACROSS):
            some = checks.iloc[:, start : start + _QUANTILES_ACROSS]
            lines += _matrix("", {"": some})
    if notes:
        lines.append("")
        for note in notes:
            lines += wrap(note, "Note: ")
    return "\n".join(lines)


def _heading(percent: float) -> str:
    return f"q{percent:.10g}"


def general(value: float) -> str:
    """Write a number as Stata's format %9.0g does: a sign and eight characters."""
    if not math.isfinite(value):
        return "."
    size = abs(float(f"{value:.{_DIGITS}g}"))  # once it is rounded
    if size and not _SMALLEST_FIXED <= size < 10**_DIGITS:
        return f"{value:.2e}"
    whole_digits = len(str(int(size))) if size >= 1 else 0
    decimals = _DIGITS - whole_digits
    digits = f"{abs(value):.{decimals}f}"
    if "." in digits:
        digits = digits.rstrip("0").rstrip(".")
    digits = digits.lstrip("0") or "0"  # Stata writes .5
    return f"-{digits}" if value < 0 else digits


def _facts(command: Command, e: dict[str, Any]) -> dict[str, str]:
    """Return the lines of the heading, by their labels."""
    options = command.options
    facts = {}
    if not options["uncensored"]:
        side = " (top)" if options["top"] else ""
        if e["censorvar"]:
            facts["Censoring variable"] = e["censorvar"] + side
        else:
            facts["Censoring point"] = f"{e['censorpt']:.10g}{side}"
    if e["endogvar"]:
        facts["Endogenous variable"] = e["endogvar"]
        facts["Instruments"] = e["instrument"]
        facts["First stage"] = e["firststage"]
    if options["corner"]:
        facts["Estimates"] = "average effects on the censored outcome (corner)"
    facts["Intervals"] = "none"
    if kind := BOOTSTRAPS[e["confidence"]]:
        facts["Intervals"] = (
            f"{e['level']:g}%, symmetric, from {e['bootreps']:,} {kind} bootstrap draws"
        )
    if options["cluster"]:
        facts["Clusters"] = options["cluster"].text
    return facts


def _matrix(title: str, blocks: dict[str, pd.DataFrame]) -> list[str]:
    """Lay out tables that share their columns, each under its heading."""
    first = next(iter(blocks.values()))
    stub = max(_STUB, len(title), *map(len, first.index))

    def line(label: str, cells: Sequence[str]) -> str:
        return f"{label:>{stub}} |" + "".join(f" {c:>{_CELL - 1}}" for c in cells)

    rule = "-" * (stub + 1) + "+" + "-" * (_CELL * first.shape[1])
    border = rule.replace("+", "-")
    lines = [border, line(title, list(first.columns))]
    for heading, block in blocks.items():
        lines.append(rule)
        if heading:
            lines.append(line(heading.ljust(stub), []))
        for label, row in zip(block.index, block.to_numpy().tolist(), strict=True):
            lines.append(line(label, [general(value) for value in row]))
    return [*lines, border]
