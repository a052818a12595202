"""What a new process does: import, fit the Engel curve, and perhaps a fixed effect.

It prints the time of day at each answer, for the caller to take from its own clock.
"""

import sys
import time
import warnings

from cqivformula import CQIVWarning, __version__, cqiv, datasets

warnings.simplefilter("ignore", CQIVWarning)
# Release 0.4 needs the residual written out, to fit what is now the default.
residual = " + residual(logexp)" if __version__.startswith("0.4") else ""
formula = f"alcohol ~ logexp2 + nkids{residual} | logexp ~ logwages"
cqiv(formula, datasets.engel(), quantiles=[0.25, 0.5, 0.75], progress=False)
print(time.time())
if "then a fixed effect" in sys.argv:
    data = datasets.simulate(2000).assign(firm=lambda frame: frame.index % 100)
    cqiv("y ~ w | firm | d ~ z", data, censor="c", reps=5, progress=False)
print(time.time())
