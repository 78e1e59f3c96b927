"""
A forest plot
=============

Corrected hazard ratios beside those of maximum likelihood, for every fifth
woman of the German Breast Cancer Study Group's trial (Schumacher et al.,
1994). This is the README's picture. To redraw it, give this script the file
name ``doc/_static/readme.png``.
"""

import sys

from lifelines.datasets import load_gbsg2

import sklearn_debias as sd

study = load_gbsg2()[::5]
y = sd.survival_target(time=study["time"], event=study["cens"])
formula = "horTh + menostat + tgrade + log2(tsize) + log2(pnodes)"
model = sd.DebiasedCoxPH(formula=formula).fit(study, y)

display = sd.CoefficientDisplay.from_estimator(model, exponentiate=True)
if len(sys.argv) > 1:
    display.figure_.savefig(sys.argv[1], dpi=110)
