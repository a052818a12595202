"""Records made from bare numbers, so that inference can be checked by hand."""

import numpy as np

from cqivformula.estimates.estimates import Estimates
from cqivformula.estimates.record import Record
from cqivformula.report.facts import Facts, Measure
from cqivformula.report.terms import ReportedTerm


def estimates(values, draws, freedom=np.inf, method="auto", **more):
    """One term, with a value for each quantile, and draws by quantiles."""
    values = np.reshape(values, (-1, 1))
    record = Record(
        kind="estimates",
        terms=(ReportedTerm("x"),),
        quantiles=tuple((k + 1) / 100 for k in range(len(values))),
        values=values,
        draws=np.reshape(draws, (-1, *values.shape)),
        freedom=np.full(values.shape, np.reshape(freedom, (-1, 1)), float),
        level=0.95,
        ci_method=method,
        outcome=ReportedTerm("y"),
        facts=Facts(Measure("coefficient"), {"nobs": 9}),
        notes=(),
        origin=None,
        degrees_of_freedom=7,
        **more,
    )
    return Estimates(record)
