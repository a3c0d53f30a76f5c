"""Fit the PBC trial, print the effects and Laplace's error, and save a figure.

Usage: python examples/pbc.py [figure.png]
"""

import sys

import matplotlib.pyplot as plt

import ggpfr_pm as gg

pbc = gg.datasets.load_pbc()
fit = gg.fit("hepato ~ varying(trt) + age", pbc, time="day", curve="id", family="bernoulli")
print(fit, fit.diagnose(), gg.compare_posteriors(laplace=fit.model.fit(), exact=fit), sep="\n\n")

figure = plt.figure(figsize=(10.5, 3.8), layout="constrained")
left, right = figure.subfigures(1, 2)
fit.plot_average("trt", ax=left.subplots())
fit.plot_contrast("trt", ax=right.subplots())
path = sys.argv[1] if len(sys.argv) > 1 else "pbc.png"
figure.savefig(path, dpi=90)
print(f"\nSaved {path}")
