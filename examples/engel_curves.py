"""Engel curves for alcohol: how its budget share moves with total expenditure.

One household in six buys no alcohol, and expenditure is chosen together with the
budget. CQIV allows for both, QIV for the endogeneity alone, and CQR for the
censoring alone. Writes engel_curves.png and engel_table.tex to the working directory.
"""

import matplotlib.pyplot as plt
import numpy as np

from cqivformula import compare, cqiv, datasets, tobit

ENDOGENOUS = "alcohol ~ I(logexp**2) + nkids | logexp ~ logwages"
EXOGENOUS = "alcohol ~ logexp + I(logexp**2) + nkids"
QUANTILES = np.arange(0.25, 0.91, 0.05)
QUARTILES = [0.25, 0.5, 0.75]
LABELS = {"alcohol": "Alcohol share", "logexp": "Log expenditure", "nkids": "Children"}

engel = datasets.engel()
fits = {
    "CQIV": cqiv(ENDOGENOUS, engel, quantiles=QUANTILES),
    "QIV": cqiv(ENDOGENOUS, engel, quantiles=QUANTILES, censor=None),
    "CQR": cqiv(EXOGENOUS, engel, quantiles=QUANTILES),
}
grid = {"logexp": np.linspace(*engel["logexp"].quantile([0.05, 0.95]), 25)}
curves = compare({name: fit.average_predictions(grid) for name, fit in fits.items()})

fits["Tobit IV"] = tobit(ENDOGENOUS, engel)
models = compare(fits)
effects = compare({name: fit.marginal_effects("logexp") for name, fit in fits.items()})
print(models.summary(quantiles=QUARTILES, labels=LABELS), end="\n\n")
print(fits["CQIV"].test(hypothesis="exogeneity"))
models.to_latex(
    "engel_table.tex",
    quantiles=[0.25, 0.75],
    labels=LABELS,
    caption="Engel curves for alcohol",
    label="tab:engel",
)

plt.rcParams.update({"axes.spines.top": False, "axes.spines.right": False})
figure = plt.figure(figsize=(10.5, 6.6), layout="constrained")
top, bottom = figure.subfigures(2)
curves.plot(quantiles=QUARTILES, labels=LABELS, ax=top.subplots(1, 3, sharey=True))
top.axes[0].set_ylim(top=0.17)
axes = bottom.subplots(1, 3)
effects.plot(labels=LABELS, ax=axes[0])
models.plot(["nkids", "control(logexp)"], labels=LABELS, ax=axes[1:])
axes[1].get_legend().remove()
figure.savefig("engel_curves.png", dpi=130)
print("\nWrote engel_table.tex and engel_curves.png.")
