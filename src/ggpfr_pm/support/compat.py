"""Every difference between PyMC 5 with ArviZ 0.23, and PyMC 6 with ArviZ 1."""

import contextlib
import copy
import functools
import importlib.metadata
import importlib.util
import inspect
import warnings
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import xarray as xr

from ggpfr_pm.support.arrays import Floats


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


def loo_class() -> Any:
    if _is_old_stack():
        return _arviz().ELPDData
    from arviz_stats import utils

    return getattr(utils, "ELPDDataLOO", utils.ELPDData)


def copy_of_loo(result: Any, memo: dict[Any, Any]) -> Any:
    if _is_old_stack():
        return type(result)(result.copy(deep=True))
    return type(result)(**copy.deepcopy(vars(result), memo))


def loo_result(kind: type, elpd: xr.DataArray, k: xr.DataArray, p: float, n_samples: int) -> Any:
    """`kind` is a subclass of `loo_class`."""
    values: Floats = elpd.to_numpy()
    good_k = min(1 - 1 / np.log10(max(n_samples, 100)), 0.7)
    shared: dict[str, Any] = {"n_samples": n_samples, "n_data_points": len(values)}
    shared["warning"] = bool((k > good_k).any())
    ddof = 0 if _is_old_stack() or len(values) == 1 else 1
    se = float(np.sqrt(len(values) * np.var(values, ddof=ddof)))
    if _is_old_stack():
        fields = {"elpd_loo": float(values.sum()), "se": se, "p_loo": p, **shared}
        fields |= {"loo_i": elpd.rename("loo_i"), "pareto_k": k, "scale": "log", "good_k": good_k}
        return kind(data=list(fields.values()), index=list(fields))
    from arviz_stats import utils

    fields = {"elpd": float(values.sum()), "se": se, "p": p, "elpd_i": elpd, "pareto_k": k}
    fields |= {"scale": "log", "good_k": good_k, **shared}
    return kind(**fields) if hasattr(utils, "ELPDDataLOO") else kind(kind="loo", **fields)


def default_sampler() -> str:
    """As PyMC chooses it. PyMC 5 sets nutpie no least version."""
    from pymc.sampling import mcmc

    is_usable = getattr(mcmc, "_nutpie_meets_min_version", None)
    return (
        "nutpie"
        if importlib.util.find_spec("nutpie") and (not is_usable or is_usable())
        else "pymc"
    )


def sample_arguments() -> set[str]:
    import pymc as pm

    return set(inspect.signature(pm.sample).parameters) - {"draws", "kwargs"}


def nutpie_arguments() -> set[str]:
    """The arguments of `pm.sample` that reach nutpie, besides those that reach every sampler."""
    newer = set() if _is_old_stack() else {"progressbar_theme", "backend", "compile_kwargs"}
    return {"cores", "discard_tuned_samples", *newer}


def nuts_arguments(sampler: str, options: Mapping[str, Any], cores: int) -> dict[str, Any]:
    """The arguments of `pm.sample` that choose a sampler and hand it these options."""
    if sampler == "pymc" or not _is_old_stack():
        return {"nuts_sampler": sampler, "nuts": dict(options)}
    specific = dict(options)
    shared = {key: specific.pop(key) for key in {"target_accept"} & set(specific)}
    if sampler == "nutpie":
        specific = {"maxdepth" if key == "max_treedepth" else key: x for key, x in specific.items()}
        specific.setdefault("cores", cores)
    return {"nuts_sampler": sampler, "nuts_sampler_kwargs": specific, **shared}


@contextlib.contextmanager
def double_precision() -> Iterator[str]:
    """Make graphs in float64, without which no jitter saves a Cholesky factor. Yields floatX."""
    import pytensor

    outer = pytensor.config.floatX
    with pytensor.config.change_flags(floatX="float64"):
        yield outer


def with_pullback(op: type) -> type:
    """PyTensor 2 knows an Op's `pullback` only as `L_op`."""
    op.L_op = op.pullback  # type: ignore[attr-defined]
    return op
