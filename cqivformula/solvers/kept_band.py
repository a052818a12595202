"""A band round the fit of Y - a D, kept for the values of a nearby.

Let the fit follow a along `direction`, whose fitted values are close to D. When a
changes by c, row i's residual then changes by c (d_i - x_i'direction), which is at
most |c| sway |x_i|. So the band still serves, with a radius smaller by |c| sway, and
the LP is solved and proved without a pass over the rows outside.
"""

from typing import NamedTuple

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.solvers.band import OPTIMAL, Room, solve_bands
from cqivformula.solvers.coefficients import Coefficients
from cqivformula.solvers.grid_bands import Copies
from cqivformula.solvers.matrix import Matrix
from cqivformula.solvers.screening import screen
from cqivformula.solvers.vertex import Observations, lean_of

# A band serves until it has lost this share of its radius.
_MAX_LOSS = 0.5


class OutcomeShift(NamedTuple):
    """How the outcome and the fit move with a."""

    d: Floats
    direction: Floats
    sway: float

    @classmethod
    def of(cls, x: Matrix, d: Floats, direction: Floats, phi: Floats) -> "OutcomeShift":
        """Find the largest |d_i - phi_i| / |x_i|, where phi_i is x_i'direction."""
        return cls(d, direction, float(np.max(np.abs(d - phi) / x.norms)))


class KeptBand:
    """The band round a `fit` of Y - a D. `data` holds Y itself."""

    def __init__(
        self, data: Observations, shift: OutcomeShift, u: Floats, a: float, fit: Floats
    ) -> None:
        x, y, jittered, _, w = data
        self.data = data
        self.shift = shift
        self.u = u
        self.a = a
        moved = shift.d * -a
        moved += jittered
        self.bands = screen(x, moved, w, (w > 0)[None], fit, u, np.ones(1, np.int64))
        rows = self.bands.rows
        self.x = x.at(rows)
        self.y = y[rows]
        self.jittered = jittered[rows]
        self.d = shift.d[rows]
        self.room = Room.of(x, self.bands)

    def serves(self, a: float) -> bool:
        """Say whether enough of the radius is left at a."""
        return abs(a - self.a) * self.shift.sway < _MAX_LOSS * self.bands.radius[0]

    def solve(self, a: float, scale: float, fit: Coefficients) -> bool:
        """Move `fit` towards that of Y - a D, whose spread is `scale`.

        Returns whether the band proves that it has got there.
        """
        change = a - self.a
        bands = self.bands._replace(
            centre=self.bands.centre - change * self.shift.direction,
            radius=self.bands.radius - abs(change) * self.shift.sway,
        )
        effect = a * self.d
        copies = Copies(
            values=self.x.values.ravel(),
            columns=self.x.columns.ravel(),
            norms=self.x.norms,
            y=self.y - effect,
            jittered=self.jittered - effect,
        )
        data = self.data._replace(scale=scale)
        lean = lean_of(data.x.width)
        status = np.empty(1, np.int64)
        solve_bands(data, self.u, lean, bands, copies, True, *fit, status, self.room)
        return bool(status[0] == OPTIMAL)
