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

figure, axes = plt.subplots(1, 3, figsize=(10, 2.9), layout="constrained")
fit.plot_coefficients(ax=axes[0])
fit.plot_curves([2, 42], ax=axes[1:])
path = sys.argv[1] if len(sys.argv) > 1 else "pbc.png"
figure.savefig(path, dpi=90)
print(f"\nSaved {path}")
