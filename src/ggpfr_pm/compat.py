"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import functools
import importlib.metadata
import importlib.util
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.arrays import Floats


@functools.cache
def _is_old_stack() -> bool:
    return importlib.metadata.version("arviz").startswith("0.")


def _arviz() -> Any:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)
        import arviz

    return arviz


def pack(groups: Mapping[str, xr.Dataset]) -> Any:
    return _arviz().InferenceData(**groups) if _is_old_stack() else xr.DataTree.from_dict(groups)


def unpack(container: Any, group: str) -> xr.Dataset:
    return container[group] if _is_old_stack() else container[group].to_dataset()


def diagnostic(name: str, draws: xr.Dataset, **options: Any) -> xr.Dataset:
    """ArviZ's `rhat`, `ess` or `mcse`, which take the same arguments on both stacks."""
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore", RuntimeWarning)
        return getattr(_arviz(), name)(draws, **options)


def smoother() -> Any:
    """A function from a vector of log ratios to Pareto-smoothed log weights and k."""
    if _is_old_stack():
        return _arviz().psislw
    from arviz_stats.base import array_stats

    return lambda log_ratios: array_stats.psislw(-log_ratios, axis=-1)


def loo_result(elpd: xr.DataArray, k: xr.DataArray, p: float, n_samples: int) -> Any:
    values: Floats = elpd.to_numpy()
    good_k = min(1 - 1 / np.log10(max(n_samples, 100)), 0.7)
    shared: dict[str, Any] = {"n_samples": n_samples, "n_data_points": len(values)}
    shared["warning"] = bool((k > good_k).any())
    ddof = 0 if _is_old_stack() or len(values) == 1 else 1
    se = float(np.sqrt(len(values) * np.var(values, ddof=ddof)))
    if _is_old_stack():
        fields = {"elpd_loo": float(values.sum()), "se": se, "p_loo": p, **shared}
        fields |= {"loo_i": elpd.rename("loo_i"), "pareto_k": k, "scale": "log", "good_k": good_k}
        return _arviz().ELPDData(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    fields = {"elpd": float(values.sum()), "se": se, "p": p, "elpd_i": elpd, "pareto_k": k}
    fields |= {"scale": "log", "good_k": good_k, **shared}
    if hasattr(utils, "ELPDDataLOO"):
        return utils.ELPDDataLOO(**fields)
    return utils.ELPDData(kind="loo", **fields)


def default_sampler() -> str:
    return "nutpie" if importlib.util.find_spec("nutpie") else "pymc"


def with_pullback(op: type) -> type:
    """PyTensor 2 knows an Op's `pullback` only as `L_op`."""
    op.L_op = op.pullback  # type: ignore[attr-defined]
    return op
