"""Fit the paper's PBC example, check the approximation, and save a figure.

Usage: python examples/pbc.py [figure.png]
"""

import sys

import matplotlib.pyplot as plt

import ggpfr_pm as gg

model = gg.GGPFR(
    gg.datasets.load_pbc(),
    response="hepato",
    time="day",
    curve="id",
    family="bernoulli",
    inputs=["day", "bili", "albumin", "protime"],
)
fit = model.fit()
print(fit, fit.summary().round(3), fit.check(random_seed=0), sep="\n\n")

figure = plt.figure(figsize=(10.5, 3.2), layout="constrained")
left, right = figure.subfigures(1, 2, width_ratios=[1, 1.8])
fit.plot_coefficients(ax=left.subplots())
fit.plot_curves([7, 192], ax=right.subplots(1, 2, sharey=True))
path = sys.argv[1] if len(sys.argv) > 1 else "pbc.png"
figure.savefig(path, dpi=90)
print(f"\nSaved {path}")
