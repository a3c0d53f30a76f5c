"""Write a model's arguments as JSON, and read them back.

Classes are looked up by name in the package's lists, so a file cannot cause an import.
"""

from typing import Any

from ggpfr_pm import kernels
from ggpfr_pm.data.basis import BSpline, PSpline
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.families.base import Family
from ggpfr_pm.families.registry import is_built_in
from ggpfr_pm.kernels.base import Combination, Kernel
from ggpfr_pm.storage.distributions import read_prior, same_prior, write_prior
from ggpfr_pm.storage.labels import Json, from_json, to_json
from ggpfr_pm.support.arrays import Values
from ggpfr_pm.support.errors import listing

_FOR_USER_CODE = ("FromPyMC", "InputSummary", "Kernel", "Pairs")
_KERNELS = {name: getattr(kernels, name) for name in kernels.__all__ if name not in _FOR_USER_CODE}


def is_user_kernel(kernel: Kernel) -> bool:
    """Whether a single kernel is the user's code, which a file cannot hold."""
    return type(kernel) not in _KERNELS.values()


def _write_kernel(kernel: Kernel | str | None) -> Json:
    if not isinstance(kernel, Kernel):
        return kernel
    if isinstance(kernel, Combination):
        return {"operator": kernel.operator, "parts": [*map(_write_kernel, kernel.parts)]}
    if not is_user_kernel(kernel):
        pace = {"pace": kernel._pace} if kernel._pace else {}
        return {"class": type(kernel).__name__, "settings": kernel._settings(), **pace}
    return {"custom": repr(kernel) if type(kernel) is kernels.FromPyMC else type(kernel).__name__}


def _custom_names(saved: Json) -> list[str]:
    if not isinstance(saved, dict) or "class" in saved:
        return []
    if "custom" in saved:
        return [saved["custom"]]
    return [name for part in saved["parts"] for name in _custom_names(part)]


def _read_kernel(saved: Json) -> Any:
    if not isinstance(saved, dict):
        return saved
    if "operator" in saved:
        return Combination(saved["operator"], *map(_read_kernel, saved["parts"]))
    kernel = _KERNELS[saved["class"]](**saved["settings"])
    kernel._pace = saved.get("pace")
    return kernel


def _write_family(family: Family) -> str | dict[str, str]:
    return family.name if is_built_in(family) else {"custom": type(family).__name__}


def _write_knots(knots: Any) -> Json:
    try:
        return knots if isinstance(knots, str) else [*map(to_json, knots)]
    except (ValueError, OverflowError) as error:
        raise ValueError(
            f"The knots cannot be saved: {error}. Give them as floats or dates, and fit again."
        ) from error


def _write_basis(basis: BSpline | PSpline) -> Json:
    if isinstance(basis, PSpline):
        return {"size": basis.size, "period": basis.period}
    return {"size": basis.size, "degree": basis.degree, "knots": _write_knots(basis.knots)}


def _read_basis(saved: Json) -> BSpline | PSpline:
    if "knots" not in saved:
        return PSpline(**saved)
    knots = saved["knots"] if isinstance(saved["knots"], str) else [*map(from_json, saved["knots"])]
    return BSpline(**saved | {"knots": knots})


def write_arguments(spec: Specification, basis: BSpline | PSpline) -> Json:
    return {key: value for key, value in spec.keywords().items() if key != "formula"} | {
        "family": _write_family(spec.family),
        "link": spec.family.link,
        "kernel": _write_kernel(spec.kernel),
        "cluster_kernel": _write_kernel(spec.cluster_kernel),
        "basis": _write_basis(basis),
        "priors": {name: write_prior(prior) for name, prior in spec.priors.items()},
        "standardize": bool(spec.standardize),
    }


def user_code(saved: Json) -> dict[str, list[str]]:
    """The arguments that the file cannot hold, each with the names of its missing parts."""
    found = {
        "kernel": _custom_names(saved["kernel"]),
        "cluster_kernel": _custom_names(saved.get("cluster_kernel")),
        "family": [saved["family"]["custom"]] if isinstance(saved["family"], dict) else [],
        "priors": [name for name, prior in saved["priors"].items() if prior is None],
    }
    return {argument: names for argument, names in found.items() if names}


def _same_family(saved: Json, family: object) -> bool:
    if not isinstance(family, Family):
        return isinstance(family, str) and family == saved["family"]
    return (_write_family(family), family.link) == (saved["family"], saved["link"])


def _same_priors(saved: Json, priors: Values) -> bool:
    """Whether the given priors match the saved ones. Those that the file holds may be left out."""
    required = {name for name, prior in saved.items() if prior is None}
    return required <= set(priors) <= set(saved) and all(
        same_prior(write_prior(priors[name]), saved[name]) for name in set(priors) - required
    )


def _check_given(argument: str, needed: list[str], given: object, matches: bool) -> None:
    """Require the user's code where the file needs it, and refuse code that does not match."""
    if needed and given is None:
        raise ValueError(
            f"This model uses a custom {argument} ({listing(needed)}), and a file holds no code. "
            f"Hand it over again as it was given to GGPFR: gg.load(path, {argument}=...)."
        )
    if given is not None and not matches:
        wanted = f"has {listing(needed)}, in the same expression" if needed else "needs none"
        raise ValueError(f"The {argument} given to load is not the saved one. The file {wanted}.")


def read_arguments(
    saved: Json, kernel: Any, family: Any, priors: Values | None, cluster_kernel: Any
) -> dict[str, Any]:
    """The keywords of `GGPFR`, from the file and the user's kernel, family and priors."""
    code, kernels = user_code(saved), {"kernel": kernel, "cluster_kernel": cluster_kernel}
    for name, given in kernels.items():
        same = isinstance(given, Kernel | str) and _write_kernel(given) == saved.get(name)
        _check_given(name, code.get(name, []), given, same)
    _check_given("family", code.get("family", []), family, _same_family(saved, family))
    _check_given(
        "priors", code.get("priors", []), priors, _same_priors(saved["priors"], priors or {})
    )
    return saved | {
        "family": family if "family" in code else saved["family"],
        **{name: given or _read_kernel(saved.get(name)) for name, given in kernels.items()},
        "basis": _read_basis(saved["basis"]),
        "priors": {
            name: (priors or {})[name] if prior is None else read_prior(prior)
            for name, prior in saved["priors"].items()
        },
    }
