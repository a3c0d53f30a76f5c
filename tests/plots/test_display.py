"""Plots and reprs."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import FAMILIES, K, model, table

import ggpfr_pm as gg
from ggpfr_pm.results.checks.residuals import Residuals

PLOTS = [
    name
    for name in dir(gg.Fit)
    if name.startswith("plot_")
    and name not in ("plot_probabilities", "plot_contrast", "plot_tipping_point", "plot_classes")
]


def drawn(axes):
    axes = np.ravel(axes)
    axes[0].figure.canvas.draw()
    return axes


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_every_plot_draws_for_every_family(family):
    fit = model(table(family, 8), family, inputs=["t", "x"], varying="arm", smooth="x").fit()
    result = fit.posterior(20, random_seed=0) if family in ("ordinal", "gamma") else fit
    for name in PLOTS:
        options = {"curves": [1], "left_out": True} if name == "plot_curves" else {}
        assert all(
            ax.has_data() and ax.get_xlabel() for ax in drawn(getattr(result, name)(**options))
        )
        plt.close("all")


def test_a_plot_shows_the_prediction_on_the_given_axes():
    fit = model(linear=["x"]).fit()
    _, ax = plt.subplots()
    with plt.rc_context({"axes.prop_cycle": plt.cycler(color=["#123456"])}):
        assert fit.plot_curves(3, scale="latent", ax=ax) is ax
        assert plt.matplotlib.colors.to_hex(ax.lines[0].get_color()) == "#123456"
    rows = fit.model.data.query("id == 3").sort_values("t")
    np.testing.assert_allclose(
        ax.lines[0].get_ydata(), fit.predict()["latent_mean"][rows.index], atol=1e-6
    )
    with pytest.raises(ValueError, match="6 panels, but ax has 1"):
        fit.plot_curves(ax=ax)
    with pytest.raises(ValueError, match="no curve 99"):
        fit.plot_curves(99)


def test_a_new_curves_forecast_is_dashed():
    seen = pd.DataFrame({"id": "new", "t": [1.0, 2, 3], "y": [1, 1, 0]})
    ax = model().fit().plot_curves(new=pd.DataFrame({"id": "new", "t": [1.0, 9]}), observed=seen)
    forecast = next(line for line in ax.lines if line.get_label() == "forecast")
    assert forecast.get_xdata()[[0, -1]] == pytest.approx([3, 9], abs=0.11)


def test_residuals_of_the_true_model_are_normal():
    own = model(table("poisson", 200), "poisson")
    data = own.simulate({"beta": 0.0, "se_variance": 1.0, "se_lengthscale": 2.0}, random_seed=0)
    residuals = Residuals.of(model(data, "poisson").fit("ep"), np.random.default_rng(0)).residuals
    assert stats.kstest(residuals, "norm").pvalue > 0.01


def test_relevance_ranks_the_input_that_matters_first():
    data = table("gaussian", 30)
    data["noise"] = np.random.default_rng(1).normal(size=len(data))
    ax = model(data, "gaussian", inputs=["t", "noise"], linear=["x"]).fit().plot_relevance()
    assert ax.get_yticklabels()[-1].get_text() == "t"


@pytest.mark.slow
def test_awkward_names_and_dates_stay_text_everywhere(tmp_path):
    data, bad = table("ordinal"), r"<b>$\x/ é$"
    labels = [f"{bad}{i}" for i in range(4)]
    data = data.assign(
        y=pd.Categorical.from_codes(data["y"], labels, ordered=True),
        t=pd.Timestamp("2024-01-01", tz="UTC") + pd.to_timedelta(30 * data["t"], unit="D"),
        id=bad + data["id"].astype(str),
        arm=bad + data["arm"],
    ).add_prefix(bad)
    names = {"response": "y", "time": "t", "curve": "id", "varying": "arm", "cluster": "site"}
    names |= {"smooth": "x", "crossed": "n"}
    own = model(
        data, "ordinal", **{key: bad + name for key, name in names.items()}, kernel=K.Matern32()
    )
    fit = own.fit()
    posterior, check = fit.posterior(20, random_seed=0), fit.check(0, draws=256)
    comparison = gg.compare_posteriors(**{bad: fit, f"{bad}2": posterior})
    for shown in (own, fit, posterior, comparison):
        assert "<b>" not in shown._repr_html_()
        assert "&lt;b&gt;" in shown._repr_html_()
        assert bad in repr(shown)
    assert check.verdict[:30] in check._repr_html_()
    for plot in [
        *(getattr(fit, name) for name in PLOTS),
        fit.plot_probabilities,
        check.plot,
        comparison.plot,
    ]:
        assert len(drawn(plot()))
        plt.close("all")
    assert "Jul" in [own.get_text() for own in drawn(fit.plot_coefficients())[0].get_xticklabels()]
    assert len(own.build().observed_RVs) == 1
    posterior.save(tmp_path / "posterior.nc")
    assert gg.load(tmp_path / "posterior.nc").predict().equals(posterior.predict())
