"""All that some estimates show, as text that keeps every bit."""

import hashlib
import warnings

from matplotlib import pyplot

from cqivformula import CQIVError


def outputs(x):
    calls = [
        *("coef()", "se()", "pvalue()", "tidy()", "draws", "confint(joint=True)"),
        *("vcov(x.coef().columns[-1])", "test(x.coef().index[-1])", "notes", "nobs"),
        *("summary()", "to_latex(stars=True)", "to_html(table='diagnostics')"),
        *("to_markdown()", "glance()", "diagnostics()", "derive(sum).draws"),
        *("first_stage.coef()", "first_stage.summary()", "first_stage.to_latex()"),
        *("difference('a', 'b').draws", "plot(x.coef().index[0])"),
    ]
    pyplot.switch_backend("agg")
    found = {}
    for call in calls:
        if getattr(x, call.split("(")[0].split(".")[0], None) is not None:
            try:
                with warnings.catch_warnings(action="ignore"):
                    found[call] = _text(eval(f"x.{call}"))
            except CQIVError as error:
                found[call] = str(error)
    return found


def _text(value):
    if hasattr(value, "canvas"):
        value.canvas.draw()
        digest = hashlib.sha256(value.canvas.buffer_rgba()).hexdigest()
        pyplot.close(value)
        return digest
    return ascii((value.to_dict(), value.dtypes) if hasattr(value, "dtypes") else value)
