import warnings

import pytensor
import pytensor.tensor as pt
import pytest
from support import model


def test_the_marginal_compiles_under_numba_without_a_warning():
    own = model()
    fit, variance = own.fit("ep"), pt.dscalar()
    value = own.marginal_likelihood("ep", **fit.params | {"se_variance": variance})
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = pytensor.function([variance], value, mode="NUMBA")(fit.params["se_variance"])
    assert not [own for own in caught if "object mode" in str(own.message)]
    assert found == pytest.approx(fit.log_likelihood, abs=1e-4)
