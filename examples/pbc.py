"""Fit the PBC data, print the effects and Laplace's error, and save a figure.

Usage: python examples/pbc.py [figure.png]
"""

import sys

import matplotlib.pyplot as plt

import ggpfr_pm as gg

pbc = gg.datasets.load_pbc()
pbc["high_bilirubin"] = pbc.groupby("id")["bili"].transform("first") > 2
formula = "hepato ~ varying(high_bilirubin) + age"
fit = gg.fit(formula, pbc, time="day", curve="id", family="bernoulli")
print(fit, fit.diagnose(), gg.compare_posteriors(laplace=fit.model.fit(), auto=fit), sep="\n\n")

figure = plt.figure(figsize=(10, 4.2), layout="constrained")
left, right = figure.subfigures(1, 2)
fit.plot_average("high_bilirubin", ax=left.subplots())
fit.plot_contrast("high_bilirubin", ax=right.subplots())
path = sys.argv[1] if len(sys.argv) > 1 else "pbc.png"
figure.savefig(path, dpi=90)
print(f"\nSaved {path}")
