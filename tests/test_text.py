"""What the text of a repr says, and where it can be printed."""

import io
import re

import numpy as np
import pytest
from support import K, model, table

import ggpfr_pm as gg


def test_every_card_fits_a_windows_code_page():
    own = model(varying="arm")
    fit = own.fit()
    posterior = fit.posterior(20, random_seed=0)
    comparison = gg.compare_posteriors(fit=fit, posterior=posterior)
    for shown in (own, fit, posterior, comparison, fit.check(0, draws=256), gg.select(own)):
        assert repr(shown).encode("cp1252", "replace").decode("cp1252") == repr(shown)
    assert "beta(t) + arm[b] beta(t)" in repr(own)
    assert "β(t)" in own._repr_html_()


@pytest.mark.parametrize(("encoding", "shown"), [("cp1252", r"\u03b2-é"), ("utf-8", "β-é")])
def test_a_label_is_escaped_only_where_stdout_lacks_it(encoding, shown, monkeypatch):
    data = table()
    fit = model(data.assign(arm=data["arm"].map({"a": "a", "b": "β-é"})), linear="arm").fit()
    stream = io.TextIOWrapper(io.BytesIO(), encoding=encoding)
    monkeypatch.setattr("sys.stdout", stream)
    print(fit, flush=True)
    assert f"\narm[{shown}] " in stream.buffer.getvalue().decode(encoding)


def test_standardised_slopes_give_their_centre_and_unit():
    data = table().assign(x=lambda d: 2020.25 + d["x"] / 100)
    terms = {"cluster": "site", "random": "x", "kernel": K.Matern32() + K.Linear()}
    text = repr(model(data, **terms).fit())
    for slopes, column in (("random slopes", "x"), ("linear_variance", "t")):
        found = re.search(rf"{slopes} per unit of \({column} - ([\d.]+)\) / ([\d.]+)", text)
        standard = (data[column] - float(found[1])) / float(found[2])
        np.testing.assert_allclose([standard.mean(), standard.std(ddof=0)], [0, 1], atol=1e-3)
    assert "standardised" not in repr(model(data, **terms, standardize=False))
    assert "standardised" not in repr(model(data, cluster="site"))
