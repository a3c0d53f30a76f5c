"""Translate the arguments of `sample` for `pm.sample`, refusing any that would be ignored."""

from collections.abc import Mapping
from typing import Any, NoReturn

from pytensor.compile.mode import get_mode

from ggpfr_pm.parallel.threads import thread_count
from ggpfr_pm.parameters.densities import python_mode
from ggpfr_pm.support import compat
from ggpfr_pm.support.errors import check_choice, check_count

_JAX_SAMPLERS = ("numpyro", "blackjax")
_NUTS_OPTIONS = {"target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "Emax"}
_NUTS_OPTIONS |= {"adapt_step_size", "step_rand", "gamma", "k", "t0"}
_ONLY_PYMC = {"init", "n_init", "jitter_max_retries", "callback", "mp_ctx"}
_ANY_SAMPLER = {"tune", "chains", "random_seed", "progressbar", "quiet", "blas_cores"}
_ANY_SAMPLER |= {"nuts_sampler", "nuts", "idata_kwargs", "compute_convergence_checks"}
_NOT_OURS = {"model", "step", "trace", "var_names", "initvals", "start", "vars", "scaling"}
_NOT_OURS |= {"potential", "is_cov", "return_inferencedata", "keep_warning_stat"}
# At the usual 0.8, up to 1% of the recommended kernel's draws diverge on short ordinal curves.
_TARGET_ACCEPT = 0.9
# These are PyMC's defaults, so passing one asks for nothing.
_DEFAULTS = {"init": "auto", "n_init": 200_000, "jitter_max_retries": 10, "blas_cores": "auto"}
_DEFAULTS |= {"return_inferencedata": True, "keep_warning_stat": False}
_DEFAULTS |= {"discard_tuned_samples": True}


def _refuse(what: str, reason: str, layout: str = "") -> NoReturn:
    raise ValueError(
        f"sample() cannot take {what}: {reason}. Leave it out, or call pm.sample on "
        f"model.build({layout}) instead."
    )


def _nuts_options(found: dict[str, Any]) -> dict[str, Any]:
    """Remove and merge the NUTS options, which PyMC accepts in three ways and may ignore."""
    options = {key: found.pop(key) for key in _NUTS_OPTIONS & set(found)}
    for more in (found.pop("nuts", {}), found.pop("nuts_sampler_kwargs", {})):
        if twice := sorted(set(more) & set(options)):
            raise ValueError(f"sample() was given {twice[0]} twice. Give it once.")
        options |= more
    return options


def _linker(found: Mapping[str, Any], options: Mapping[str, Any]) -> str:
    """The name, in lower case, of the backend that was asked for; empty if none was."""
    settings = {**found.get("compile_kwargs", {}), **options, **found}
    if (mode := settings.get("mode")) is not None:
        return type(get_mode(mode).linker).__name__.lower().removesuffix("linker")
    return str(settings.get("backend", "")).lower()


def _sampler(found: Mapping[str, Any], options: Mapping[str, Any], marginal: bool) -> str:
    """The NUTS implementation that was asked for, or else one that supports the arguments."""
    if "nuts_sampler" in found:
        check_choice("nuts_sampler", found["nuts_sampler"], ("pymc", "nutpie", *_JAX_SAMPLERS))
        return str(found["nuts_sampler"])
    # The marginal's Op is Python that holds the GIL, so it needs PyMC's processes.
    if marginal or _linker(found, options) not in ("", "numba", "jax"):
        return "pymc"
    needs_pymc = set(found) - _ANY_SAMPLER - compat.nutpie_arguments()
    needs_pymc |= set(options) & _NUTS_OPTIONS - {"target_accept", "max_treedepth"}
    return "pymc" if needs_pymc else compat.default_sampler()


def _check_known(found: Mapping[str, Any]) -> None:
    known = _ANY_SAMPLER | _ONLY_PYMC | _NUTS_OPTIONS | compat.sample_arguments() - _NOT_OURS
    for key in found:
        if key in _NOT_OURS:
            _refuse(key, "it works in whitened coordinates, and returns a whole Posterior")
        check_choice("argument of sample", key, sorted(known))
    for key, value in found.get("idata_kwargs", {}).items():
        if key not in ("log_likelihood", "log_prior") or value is not True:
            reason = "to_idata() always has the same groups, with log_likelihood and log_prior"
            _refuse(f"idata_kwargs={{{key!r}: ...}}", reason)


def sampler_arguments(
    given: Mapping[str, Any], marginal: bool, has_gp: bool, is_recommended: bool = False
) -> dict[str, Any]:
    """The checked keywords for `pm.sample`, with the defaults filled in."""
    found = {k: v for k, v in given.items() if v is not None}
    found = {k: v for k, v in found.items() if k not in _DEFAULTS or v != _DEFAULTS[k]}
    _check_known(found)
    options = _nuts_options(found)
    sampler, linker = _sampler(found, options, marginal), _linker(found, options)
    if (marginal or has_gp) and (sampler in _JAX_SAMPLERS or linker in ("jax", "mlx", "pytorch")):
        what = f"nuts_sampler={sampler!r}" if sampler in _JAX_SAMPLERS else f"the {linker} backend"
        _refuse(what, "its routines run only under Numba, C and Python", "'per_curve'")
    if sampler == "pymc":
        for key in options:
            check_choice("option of PyMC's NUTS", key, sorted(_NUTS_OPTIONS))
    else:
        taken = _ANY_SAMPLER | (compat.nutpie_arguments() if sampler == "nutpie" else set())
        if unused := sorted(set(found) - taken):
            raise ValueError(
                f"nuts_sampler={sampler!r} would ignore {unused[0]}. Leave that out, or use "
                "nuts_sampler='pymc'."
            )
    chains = check_count("chains", found.get("chains", 4))
    found |= {"chains": chains, "tune": check_count("tune", found.get("tune", 400), least=0)}
    found["cores"] = check_count("cores", found.get("cores", min(chains, thread_count(None))))
    if marginal and sampler == "pymc" and "backend" not in found:
        # Nothing around the marginal's Op is worth compiling.
        found.setdefault("compile_kwargs", {"mode": python_mode()})
    if is_recommended:
        options.setdefault("target_accept", _TARGET_ACCEPT)
    found |= compat.nuts_arguments(sampler, options, found["cores"])
    # The Posterior runs the checks itself, and makes the groups.
    return found | {"compute_convergence_checks": False, "idata_kwargs": None}
