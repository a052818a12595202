"""A parsed command as a call of `cqiv()`, and as the script that makes that call."""

from dataclasses import dataclass
from typing import Any

from cqivformula.stata.command import Command
from cqivformula.stata.dataset import Dataset, VariableList, Variables
from cqivformula.stata.evaluate import Evaluator
from cqivformula.stata.expression import Node
from cqivformula.stata.lists import exact
from cqivformula.stata.options import OPTIONS
from cqivformula.stata.scanner import StataToken
from cqivformula.stata.traced import Code, code

BOOTSTRAPS = {"no": None, "boot": "nonparametric", "weightboot": "weighted"}
# The options that pass as they are, or as a share, when they are not at their default.
_RENAMED = {
    "firststage": "first_stage",
    "ldv1": "first_stage_link",
    "nquant": "n_grid",
    "nthresh": "n_grid",
    "ldv2": "selection_link",
    "drop1": "drop1",
    "drop2": "drop2",
    "setseed": "seed",
    "level": "level",
}
_PERCENTAGES = ("drop1", "drop2", "level")
# In a range of rows, f is the first and l is the last.
_NAMED_ROWS = {"f": 1, "l": -1}

_VIEWLOG = """\
logging.basicConfig(format="%(message)s")
logging.getLogger("cqivformula").setLevel(logging.INFO)"""


@dataclass(frozen=True)
class Call:
    """A call of `cqiv()`, with the names that went into it.

    `keep` marks the rows that ``if`` and ``in`` select, and `sample` is those rows.
    `lookups` are lines of Python that expand varlists, where there is no data yet.
    """

    formula: Code
    keep: Code | None
    sample: Code
    arguments: dict[str, Code]
    outcome: str
    endogenous: str | None
    controls: Variables
    instruments: Variables
    lookups: list[str]


def build_call(command: Command, dataset: Dataset, compat: str | None) -> Call:
    """Resolve a command's names and expressions, and rename its options."""
    terms = VariableList(dataset)
    outcome = terms.reserve(command.outcome, "the dependent variable")
    endogenous = None
    if command.endogenous:
        endogenous = terms.reserve(command.endogenous, "the endogenous variable")
    controls = terms.variables(command.controls)
    instruments = terms.variables(command.instruments)
    formula = f"{terms.quoted(outcome)} ~ {controls.formula}"
    if endogenous:
        formula += f" | {terms.quoted(endogenous)} ~ {instruments.formula}"

    keep = _keep(command, dataset)
    arguments = _arguments(command, dataset, terms, keep)
    arguments["compat"] = compat
    return Call(
        formula=terms.string(formula),
        keep=keep,
        sample=_restricted(dataset.data, keep),
        arguments={name: code(value) for name, value in arguments.items()},
        outcome=outcome,
        endogenous=endogenous,
        controls=controls,
        instruments=instruments,
        lookups=terms.lookups,
    )


def _arguments(
    command: Command, dataset: Dataset, terms: VariableList, keep: Code | None
) -> dict[str, Any]:
    """Turn the options and the weight into keyword arguments of `cqiv()`."""
    options = command.options
    arguments: dict[str, Any] = {}
    arguments["quantiles"] = [_share(percent) for percent in options["quantiles"]]
    if options["censorvar"]:
        arguments["censor"] = _continuous(options["censorvar"], dataset)
    elif options["uncensored"]:
        arguments["censor"] = None
    else:
        arguments["censor"] = options["censorpt"]
    if options["top"]:
        arguments["censor_side"] = "right"
    if command.weight:
        arguments["weights"] = _weights(command.weight, dataset, keep)
    if options["firstvar"]:
        first = terms.variables(options["firstvar"])
        arguments["first_stage_controls"] = terms.string(first.formula)
    if options["exclude"]:
        arguments["first_stage_controls"] = "1"
    for name, argument in _RENAMED.items():
        value = options[name]
        if value == OPTIONS[name].default:
            continue
        if name in _PERCENTAGES:
            value = _share(value)
        arguments[argument] = value
    arguments["bootstrap"] = BOOTSTRAPS[options["confidence"]]
    if arguments["bootstrap"]:
        arguments["reps"] = options["bootreps"]
        arguments["ci_method"] = "symmetric"
    if options["cluster"]:
        arguments["cluster"] = dataset.name(options["cluster"])
    return arguments


def _share(percent: float) -> float:
    return float(exact(percent) / 100)


def _continuous(token: StataToken, dataset: Dataset) -> str:
    """Return the name of a column, which must hold numbers."""
    name = dataset.name(token)
    dataset.check_continuous(name, token)
    return name


def _weights(node: Node, dataset: Dataset, keep: Code | None) -> str | Code:
    """Return a column's name, or an expression's values in the rows that are kept."""
    if node.is_variable:
        return _continuous(node.token, dataset)
    values = Evaluator(dataset).numbers(node)
    return _restricted(values, keep).method("to_numpy")


def _restricted(values: Code, keep: Code | None) -> Code:
    """Select the rows that are kept, which the script has in its variable `keep`."""
    if keep is None:
        return values
    return values[Code("keep", keep.value)]


def _keep(command: Command, dataset: Dataset) -> Code | None:
    """Combine ``if`` and ``in``, each of which refers to the whole data."""
    evaluator = Evaluator(dataset)
    keep = None
    if command.rows:
        first, last = (_row(token, dataset) for token in command.rows)
        # A row that counts from the end is a difference, len(data) - k. Without the
        # data, it can be compared only with another such row.
        same_end = bool(first.outer) == bool(last.outer)
        if first.value > last.value and (dataset.known or same_end):
            raise command.rows[0].error("The range runs backwards. Swap its ends.")
        keep = evaluator.row_numbers().method("between", first, last)
    if command.condition:
        holds = evaluator.truth(command.condition)
        keep = holds if keep is None else keep.infix("&", holds)
        if dataset.known and not keep.value.any():
            raise command.condition.token.error(
                "No observation meets this condition. Remember that a missing value "
                "is larger than any number, and that a float variable equals "
                "float(0.1), not 0.1."
            )
    return keep


def _row(token: StataToken, dataset: Dataset) -> Code:
    """Return a row's number, counted from 1."""
    number = _NAMED_ROWS.get(token.text.lower())
    if number is None:
        number = int(token.text)
    size = Code("len", len)(dataset.data)
    if number == 0 or (dataset.known and abs(number) > size.value):
        rows = f"{size.value:,} rows" if dataset.known else "rows"
        raise token.error(
            f"There is no observation {token.text}. The data's {rows} are numbered "
            "from 1, or back from -1."
        )
    if number > 0:
        return code(number)
    rows_after = -number - 1
    return size.infix("-", rows_after)


def script(command: Command, call: Call) -> str:
    """Return a script that takes a frame named `data`, and leaves `fit`."""
    viewlog = command.options["viewlog"]
    blocks = list(call.lookups)
    if viewlog:
        blocks.append(_VIEWLOG)
    if call.keep is not None:
        blocks.append(f"keep = {call.keep.text}")
    lines = [f"# {warning}" for warning in command.warnings]
    lines.append(f"fit = {call_text(call)}")
    lines += _after(command, call)
    blocks.append("\n".join(lines))
    body = "\n\n".join(blocks)
    return "\n\n".join([*_imports(body, viewlog), body]) + "\n"


def _imports(body: str, viewlog: bool) -> list[str]:
    """Return the blocks of imports that a script needs, the standard ones first."""
    standard = []
    if viewlog:
        standard.append("import logging")
    if "fnmatchcase(" in body:
        standard.append("from fnmatch import fnmatchcase")
    others = []
    if "np." in body:
        others.append("import numpy as np")
    if "pd." in body:
        others.append("import pandas as pd")
    others.append("from cqivformula import cqiv")
    return ["\n".join(group) for group in (standard, others) if group]


def call_text(call: Call) -> str:
    """Return the call of `cqiv()`, with one argument to a line."""
    arguments = [call.formula.text, call.sample.text]
    arguments += [f"{name}={value.text}" for name, value in call.arguments.items()]
    return "cqiv(\n" + "".join(f"    {argument},\n" for argument in arguments) + ")"


def _after(command: Command, call: Call) -> list[str]:
    """Return the lines that follow the fit: its effects, and what Stata prints."""
    options = command.options
    shown = ["fit.summary()"]
    lines = []
    if options["corner"] and call.endogenous:
        lines.append("effects = fit.marginal_effects()  # the option corner")
        shown.append("effects.summary()")
    elif options["corner"]:
        lines.append('# For the option corner, call fit.marginal_effects("variable").')
    if not (options["norobust"] or options["uncensored"]):
        shown.append("fit.diagnostics().T")
    if not command.quietly:
        lines += [f"print({text})" for text in shown]
    return lines
