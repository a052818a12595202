"""The two ways in: `run` and `translate`."""

import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any

from cqivformula.api import cqiv
from cqivformula.data.reading import to_pandas
from cqivformula.effects.fitted_model import FittedModel
from cqivformula.errors import CQIVError, warn
from cqivformula.results import CQIVResults
from cqivformula.stata.call import Call, build_call, call_text, script
from cqivformula.stata.command import Command, parse
from cqivformula.stata.dataset import Dataset
from cqivformula.stata.saved import display, saved_results


@dataclass(frozen=True, eq=False)
class StataResults:
    """What a command leaves.

    Attributes
    ----------
    fit : CQIVResults
        The results of `cqiv()`. The option ``corner`` does not change them.
    e : dict
        The saved results, in which quantiles are percentages. It has every key. A
        scalar that does not apply is NaN, a macro is ``""``, and a matrix is None.

        obs, censorpt, drop1, drop2, bootreps, level, firststage, confidence, quantiles
            The number of rows used, and those options.
        command, regression
            ``"cqiv"``; and ``"cqiv"``, ``"qiv"``, ``"cqr"`` or ``"qr"``.
        depvar, endogvar, instrument, regressors, censorvar
            Names, separated by spaces.
        results
            A frame by quantile and term, of ``_b``, ``mean``, ``se``, ``lower`` and
            ``upper``. The control term is ``ehat``.
        robustcheck
            ``fit.diagnostics()`` under Stata's names. It also has ``C``, the censoring
            point or its median, and ``thirdbetter``, which is 1 if ``obj2v`` is below
            ``obj1v``.
    """

    fit: CQIVResults
    e: dict[str, Any]

    def __repr__(self) -> str:
        return f"<Results of cqiv for {self.e['depvar']}: see .fit and .e>"


def run(command: str, data: Any, *, compat: str | None = "stata") -> StataResults:
    """Run a Stata ``cqiv`` command, and print its tables.

    Parameters
    ----------
    command : str
        One command, as in a do-file. The prefix ``quietly`` prints nothing.
    data : DataFrame
        The data, in any form that `cqiv()` takes. It is not changed.
    compat : "stata" or None
        Whether to follow the Stata command where it departs from its paper.

    Returns
    -------
    StataResults
        The results object as ``.fit``, and the saved results as the dict ``.e``.

    Raises
    ------
    CQIVError
        If the command has a mistake or unsupported syntax, or `cqiv()` refuses it.

    Notes
    -----
    A command is parsed, and never evaluated as Python. It can have:

    - numlists: ``25 50 75``, ``20(5)95``, ``10/15`` and ``10 20 to 90``;
    - varlists: full names, ``x*``, ``x?``, ``x~1``, ``x1-x9``, ``i.x``, ``i.(x z)`` and
      ``ib2.x``. A wildcard or range refuses a column whose name Stata would not allow;
    - ``in`` with ``5``, ``1/100``, ``f/100`` or ``-100/l``;
    - in ``if`` and weights, Stata's operators, strings, ``.``, ``_n``, ``_N``, and the
      functions missing, mi, inlist, inrange, abs, float, ln, log and sqrt. As in Stata,
      a missing value is larger than any number, and arithmetic is in double precision;
    - comments, ``///``, a log's leading dot, and ``quietly``.

    The limits are 20,000 characters, 1,000 quantiles, 10,000 variables in a varlist,
    nesting 50 deep, and chains of 100 operators.

    An option that cannot act, such as ``cluster()`` without ``confidence()``, gets a
    warning. It is an error where it points to another model, as ``top`` with
    ``uncensored`` does. Outcomes beyond ``censorpt()`` count as censored, with a
    warning.
    """
    parsed = parse(command)
    call = build_call(parsed, Dataset(to_pandas(data)), compat)
    for warning in parsed.warnings:
        warn(warning)
    arguments = {name: argument.value for name, argument in call.arguments.items()}
    log = _printed_log() if parsed.options["viewlog"] else nullcontext()
    try:
        with log:
            fit = cqiv(call.formula.value, call.sample.value, **arguments)
    except CQIVError as error:
        # The message names the arguments of cqiv(), which the user has not seen.
        error.add_note(f"The command stands for {call_text(call)}")
        raise
    assert fit._fitted is not None
    e = saved_results(parsed, call, fit._fitted)
    if not parsed.quietly:
        sentences = [*fit.notes, *parsed.warnings]
        if compat == "stata":
            sentences += _differences(parsed, call, fit._fitted)
        print(display(parsed, e, sentences))
    return StataResults(fit, e)


def translate(command: str, data: Any = None, *, compat: str | None = "stata") -> str:
    """Write a Stata ``cqiv`` command as Python.

    Parameters
    ----------
    command : str
        One command, as in a do-file.
    data : DataFrame, optional
        With it, names and types are checked, and wildcards and ranges are written
        out. Without it, the script expands them when it runs.
    compat : "stata" or None
        Whether the script follows the Stata command where it departs from its paper.

    Returns
    -------
    str
        A script that takes a pandas frame named ``data``, and leaves ``fit``.

    Raises
    ------
    CQIVError
        If the command has a mistake or unsupported syntax.
    """
    parsed = parse(command)
    frame = None
    if data is not None:
        frame = to_pandas(data)
    call = build_call(parsed, Dataset(frame), compat)
    return script(parsed, call)


def _differences(command: Command, call: Call, fitted: FittedModel) -> Iterator[str]:
    """Say where Stata would print something else for this command."""
    if not fitted.estimation.used.all():
        yield "Stata's number of observations includes the dropped rows. Ours does not."
    if call.keep is not None and not call.keep.value.all():
        yield (
            "Rows outside if and in play no part here. Stata lets them move its "
            "cut-offs, so to compare, run its command after keep if or keep in."
        )
    if command.options["cluster"] and command.options["confidence"] == "boot":
        yield "Stata ignores cluster() with confidence(boot). Here it is resampled."
    if command.options["corner"] and command.weight:
        yield "The share of rows behind corner is weighted here, and not in Stata."


@contextmanager
def _printed_log() -> Iterator[None]:
    """Print the estimator's log for the time being, as the option viewlog asks."""
    logger = logging.getLogger("cqivformula")
    handler = logging.StreamHandler(sys.stdout)
    level = logger.level
    logger.setLevel(logging.INFO)
    logger.addHandler(handler)
    try:
        yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(level)
