import numpy as np
import pytest

from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.kept_band import KeptBand, OutcomeShift
from cqivformula.solvers.quantile import Outcome, QuantileRegression
from cqivformula.solvers.scaling import Scaling
from cqivformula.solvers.vertex import Observations
from tests import oracles

U = np.array([0.3])


@pytest.mark.parametrize("kind", ["binary", "heavy-tailed", "whole numbers"])
def test_whatever_the_band_proves_is_optimal_on_all_rows(kind):
    rng, n = np.random.default_rng(0), 6000
    z, control, e = rng.normal(size=(3, n))
    d = z + rng.standard_t(3, n) if kind == "heavy-tailed" else 1.0 * (z + e > 0)
    phi = np.polyval(np.polyfit(z, d, 1), z)
    x, w = np.column_stack([np.ones(n), phi, control]), rng.exponential(size=n)
    y = d + control + e
    y = y.round() if kind == "whole numbers" else y
    scaling, outcome = Scaling.of(x, w), Outcome.of(y)
    scaled = scaling.apply(x)
    shift = OutcomeShift.of(scaled, d, scaling.direction(1), phi)
    centre = QuantileRegression(scaled, Outcome.of(y - d), w).solve(U).beta
    data = Observations(scaled, outcome.y, outcome.jittered, outcome.scale, w)
    band = KeptBand(data, shift, U, 1.0, centre)
    assert band.y.size < n / 4

    # Far beyond where it serves, rows outside change sides and there must be no proof.
    proved = []
    for change in np.geomspace(1e-9, 3, 40) * (-1) ** np.arange(40):
        a = 1 + change
        fit = Coefficients(centre - change * shift.direction, np.zeros((1, 3)))
        proved.append(band.solve(a, outcome.scale, fit))
        if proved[-1]:
            beta = scaling.restore(fit.beta)[0]
            assert oracles.subgradient_gap(x, y - a * d, w, 0.3, beta) < 1e-8
    assert sum(proved) >= 15 and not proved[-1] and not band.serves(4.0)
