import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd

from cqivformula.formula.evaluation_frame import Rows


def test_threads_may_set_the_same_text_at_once():
    """numpy 2.0 loses count of an object's references if two threads repeat it."""
    column = pd.Series(["east", "west"] * 5000, dtype=object)
    rows = Rows.of({"region": column}, column.index, np.arange(column.size))
    text = "".join(["no", "rth"])
    value = pd.Series([text], dtype=object)
    references = sys.getrefcount(text)

    def last(_):
        return rows.fixing("region", value).columns["region"].iloc[-1]

    with ThreadPoolExecutor(4) as pool:
        assert set(pool.map(last, range(1000))) == {"north"}
    assert sys.getrefcount(text) == references
