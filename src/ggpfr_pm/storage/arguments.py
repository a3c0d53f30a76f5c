"""A model's arguments as JSON. Classes are found by name in our own lists, never imported."""

from collections.abc import Mapping
from typing import Any

from ggpfr_pm import kernels
from ggpfr_pm.data.basis import BSpline
from ggpfr_pm.errors import listing
from ggpfr_pm.families.registry import FAMILIES
from ggpfr_pm.kernels.base import Combination, Kernel
from ggpfr_pm.problem import Problem
from ggpfr_pm.storage.distributions import read_prior, write_prior
from ggpfr_pm.storage.labels import from_json, to_json

_OWN_CODE = ("FromPyMC", "InputSummary", "Kernel", "Pairs")
_KERNELS = {name: getattr(kernels, name) for name in kernels.__all__ if name not in _OWN_CODE}


def _write_kernel(kernel: Kernel | None) -> Any:
    if kernel is None:
        return None
    if isinstance(kernel, Combination):
        return {"operator": kernel.operator, "parts": [*map(_write_kernel, kernel.parts)]}
    if type(kernel) in _KERNELS.values():
        return {"class": type(kernel).__name__, "settings": kernel._settings()}
    return {"custom": repr(kernel) if type(kernel) is kernels.FromPyMC else type(kernel).__name__}


def _custom_names(saved: Any) -> list[str]:
    if saved is None or "class" in saved:
        return []
    return (
        [saved["custom"]]
        if "custom" in saved
        else [n for p in saved["parts"] for n in _custom_names(p)]
    )


def _read_kernel(saved: Any) -> Any:
    if saved is None:
        return None
    if "operator" in saved:
        return Combination(saved["operator"], *map(_read_kernel, saved["parts"]))
    return _KERNELS[saved["class"]](**saved["settings"])


def write_arguments(problem: Problem) -> dict[str, Any]:
    spec, basis = problem.spec, problem.basis
    knots = basis.knots if isinstance(basis.knots, str) else [*map(to_json, basis.knots)]
    is_ours = type(spec.family) in FAMILIES.values()
    return spec.keywords() | {
        "family": spec.family.name if is_ours else {"custom": type(spec.family).__name__},
        "link": spec.family.link,
        "kernel": _write_kernel(spec.kernel),
        "basis": {"size": basis.size, "degree": basis.degree, "knots": knots},
        "priors": {name: write_prior(prior) for name, prior in spec.priors.items()},
        "standardize": bool(spec.standardize),
    }


def _hand_over(argument: str, needed: list[str], given: Any, matches: bool) -> None:
    if needed and given is None:
        raise ValueError(
            f"This model uses your own {argument} ({listing(needed)}), and a file holds no code. "
            f"Hand it over again as it was given to GGPFR: gg.load(path, {argument}=...)."
        )
    if given is not None and not matches:
        wanted = f"has {listing(needed)}, in the same expression" if needed else "needs none"
        raise ValueError(f"The {argument} given to load is not the saved one. The file {wanted}.")


def read_arguments(
    saved: dict[str, Any], kernel: Any, family: Any, priors: Mapping[str, Any] | None
) -> dict[str, Any]:
    same = isinstance(kernel, Kernel) and _write_kernel(kernel) == saved["kernel"]
    _hand_over("kernel", _custom_names(saved["kernel"]), kernel, same)
    own = [saved["family"]["custom"]] if isinstance(saved["family"], dict) else []
    same = [type(family).__name__] == own or getattr(family, "name", family) == saved["family"]
    _hand_over("family", own, family, same)
    lost = [name for name, prior in saved["priors"].items() if prior is None]
    _hand_over("priors", lost, priors, set(lost) <= set(priors or ()) <= set(saved["priors"]))
    knots = saved["basis"]["knots"]
    knots = knots if isinstance(knots, str) else [*map(from_json, knots)]
    return saved | {
        "family": family if own else saved["family"],
        "kernel": kernel or _read_kernel(saved["kernel"]),
        "basis": BSpline(**saved["basis"] | {"knots": knots}),
        "priors": {
            name: (priors or {})[name] if prior is None else read_prior(prior)
            for name, prior in saved["priors"].items()
        },
    }
