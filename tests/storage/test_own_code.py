"""`load` takes back the user's kernel, family and priors only with the settings that were saved."""

import json

import h5py
import numpy as np
import pymc as pm
import pytest
from support import K, model, table

import ggpfr_pm as gg
from ggpfr_pm.storage import files


class Power(K.Kernel):
    def __init__(self, power, width=3.0):
        super().__init__()
        self.power, self.width = power, width

    def parameters(self, inputs):
        return [gg.Parameter("width", typical=self.width)]

    def evaluate(self, pairs, width):
        return (1 + (pairs.difference**2).sum(axis=0) / width**2) ** -self.power


class Shifted(gg.families.Poisson):
    def __init__(self, shift):
        super().__init__()
        self.shift = shift

    def log_density(self, y, eta, **params):
        return super().log_density(y, eta + self.shift, **params)

    def derivatives(self, y, eta, **params):
        return super().derivatives(y, eta + self.shift, **params)


def quartic(scale):
    return {"beta": pm.CustomDist.dist(scale, logp=lambda x, scale: -((x / scale) ** 4))}


CODE = {
    "subclass": ("kernel", lambda setting: K.Linear() + Power(setting)),
    "FromPyMC": ("kernel", lambda setting: K.FromPyMC(pm.gp.cov.Matern32(1, ls=setting))),
    "family": ("family", Shifted),
    "priors": ("priors", quartic),
}


def fitted(method="laplace", **code):
    return model(table("poisson"), **{"family": "poisson"} | code).fit(method, random_seed=0)


def drop_fingerprint(path):
    """Make the file one that the first release wrote."""
    with h5py.File(path, "r+") as file:
        facts = json.loads(file.attrs["ggpfr_pm"])
        del facts["fingerprint"]
        file.attrs["ggpfr_pm"] = json.dumps(facts)
    files.seal(path)


def assert_only_the_same_loads(result, path, argument, same, other):
    assert gg.load(path, **{argument: same}).predict().equals(result.predict())
    with pytest.raises(ValueError, match=f"The {argument} given to load is not the saved one"):
        gg.load(path, **{argument: other})


@pytest.mark.slow
@pytest.mark.parametrize("kind", CODE)
def test_other_settings_are_refused(kind, tmp_path):
    (argument, make), path = CODE[kind], tmp_path / "result.nc"
    fit, same, near, far = fitted(**{argument: make(2.0)}), make(2.0), make(2.01), make(0.7)
    for result in (fit.posterior(5, "fixed", random_seed=0), fit):
        result.save(path)
        assert_only_the_same_loads(result, path, argument, same, near)
    drop_fingerprint(path)
    assert_only_the_same_loads(fit, path, argument, same, far)


@pytest.mark.parametrize("source", ["ep", "importance", "posterior"])
def test_a_file_without_a_fingerprint_is_checked_by_its_likelihood(source, tmp_path):
    result = fitted("laplace" if source == "posterior" else source, family=Shifted(1.0))
    result = result.posterior(5, random_seed=0) if source == "posterior" else result
    result.save(tmp_path / "result.nc")
    drop_fingerprint(tmp_path / "result.nc")
    assert_only_the_same_loads(result, tmp_path / "result.nc", "family", Shifted(1.0), Shifted(1.5))


@pytest.mark.parametrize(
    ("argument", "same", "other"),
    [
        ("kernel", Power(1.0), Power(1.0, width=30.0)),
        ("family", gg.families.Bernoulli("probit"), gg.families.Bernoulli("logit")),
        ("priors", {"se_variance": pm.HalfNormal.dist(1)}, {"se_variance": pm.HalfNormal.dist(2)}),
        ("priors", {"se_lengthscale": np.array([2.0])}, {"se_lengthscale": 3.0}),
    ],
    ids=["default prior", "link", "distribution", "fixed value"],
)
def test_nothing_handed_over_is_ignored(argument, same, other, tmp_path):
    fit = model(table(), **{argument: same}).fit()
    fit.save(tmp_path / "fit.nc")
    assert_only_the_same_loads(fit, tmp_path / "fit.nc", argument, same, other)
