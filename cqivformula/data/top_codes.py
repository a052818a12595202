"""One nominal limit, deflated by several years' prices, leaves several piles."""

import numpy as np

from cqivformula.arrays import Floats
from cqivformula.errors import count

_FEWEST_ROWS = 5  # of a pile
_STANDS_OUT = 10  # times the rows of the usual value between the piles
_MANY_VALUES = 50  # inside the piles, which shows that the outcome is continuous
_MOST_PILED = 0.75  # of the rows, from the end to the innermost pile


def several_piles(y: Floats, name: str, sign: float) -> str:
    """Describe the piles near a floor (1) or a ceiling (-1), if there are several.

    Heaps at round numbers lie all through an outcome. These lie only near its end,
    where they hold most of the rows.
    """
    _, counts = np.unique(sign * y, return_counts=True)  # from that end inwards
    if counts[0] < max(_FEWEST_ROWS, 0.005 * y.size):
        return ""
    piles = np.flatnonzero(counts >= max(_FEWEST_ROWS, counts[0] / 2))
    zone = counts[: piles[-1] + 1]
    piled = int(counts[piles].sum())
    is_continuous = counts.size - zone.size >= _MANY_VALUES
    is_apart = _STANDS_OUT * np.median(zone) <= counts[0] and zone.size > piles.size
    is_at_end = zone.sum() < min(2 * piled, _MOST_PILED * y.size)
    if not (piled >= 2 * counts[0] and is_continuous and is_apart and is_at_end):
        return ""
    end, side = ("bottom", "left") if sign > 0 else ("top", "right")
    return (
        f"{name} piles up at {piles.size} values near its {end}, in {count(piled)} "
        f"({piled / y.size:.0%}), as when one limit is deflated by several years' "
        "prices. If so, store each row's own limit as a column, and pass "
        f'censor="limit", censor_side="{side}".'
    )
