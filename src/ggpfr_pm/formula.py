"""From a formula to the arguments of `GGPFR`, with the recommended defaults."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from ggpfr_pm.data.basis import PSpline
from ggpfr_pm.data.formula_terms import FormulaTerms
from ggpfr_pm.data.nesting import Nesting
from ggpfr_pm.data.tables import column_names, is_dask, read_table
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.families.hazard import Hazard
from ggpfr_pm.families.registry import resolve_family
from ggpfr_pm.kernels import Constant, Kernel
from ggpfr_pm.kernels.base import Combination
from ggpfr_pm.kernels.several_scales import prints_as_several_scales, several_scales
from ggpfr_pm.support.errors import DataError, DataWarning, check_choice, check_columns, warn
from ggpfr_pm.terms.registry import TERMS

_EXPRESSED = {
    "response": "y ~ 1",
    "offset": "y ~ offset(log(n))",
    "cluster": "y ~ (1 | site)",
    "random": "y ~ (x | site)",
} | {kind.argument: kind.example for kind in TERMS}
"""The arguments of `GGPFR` that a formula stands for, each with an example."""
# Events are few beside responses, and show less of their hazard's shape.
_BASELINE_SIZE = 10
_OF_ONE_RESPONSE = {"link": "", "trials": "p(y, n) ~ ...", "censored": "censored(y, status) ~ ..."}


def _without_level(kernel: Kernel | None) -> Kernel | None:
    """Its sum without `Constant`, which gives each curve a random intercept."""
    if not (isinstance(kernel, Combination) and kernel.operator == "+" and _has_level(kernel)):
        return None if isinstance(kernel, Constant) else kernel
    left, right = map(_without_level, kernel.parts)
    return left + right if left and right else left or right


def _has_level(kernel: object) -> bool:
    if isinstance(kernel, Combination):
        return kernel.operator == "+" and any(map(_has_level, kernel.parts))
    return isinstance(kernel, Constant)


def _groupings(terms: FormulaTerms, data: Any, keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The cluster and the crossed columns, and the kernels if a grouping is the curve itself."""
    curve, kernel = check_columns("curve", keywords["curve"]), keywords["kernel"]
    nestings = {
        group: Nesting.of(data, curve, keywords["time"], group) for group in terms.groupings
    }
    with_slopes = [group for group, (_, slopes) in terms.groupings.items() if slopes]
    for group in with_slopes[1:]:
        problem = "Only one grouping can have slopes. Write (1 | ...)."
        raise terms.syntax.error(terms.groupings[group][0], problem)
    needs_cluster = isinstance(keywords["cluster_kernel"], Kernel)
    found: dict[str, Any] = {}
    for group in [
        g for g, nesting in nestings.items() if nesting.is_curve and g not in with_slopes
    ]:
        # An intercept for each curve is the kernel's Constant(), and leaves the cluster free.
        if _has_level(kernel) or len(nestings) > 1:
            del nestings[group]
            if not _has_level(kernel):
                found["kernel"] = kernel = Constant() if kernel is None else Constant() + kernel
    nested = [group for group, nesting in nestings.items() if nesting.holds_curves]
    cluster = next(iter(with_slopes), max(nested, key=lambda g: nestings[g].n_levels, default=()))
    for group, nesting in nestings.items():
        if nesting.doubt and (
            group == cluster or len(group) > 1 or (needs_cluster and not cluster)
        ):
            raise DataError(nesting.doubt)
        if nesting.doubt:
            warn(f"{nesting.doubt} As it stands, it is taken as a crossed effect.", DataWarning)
        if group != cluster and len(group) > 1:
            problem = (
                "This grouping is not the cluster, and a crossed effect takes one column. If the "
                "curves' labels repeat between groups, name both columns in curve=. Otherwise join "
                "these columns into one."
            )
            raise terms.syntax.error(terms.groupings[group][0], problem)
    if cluster and nestings[cluster].is_curve:
        found |= _curves_as_clusters(keywords, cluster)
    return found | {"cluster": list(cluster), "crossed": [g[0] for g in nestings if g != cluster]}


def _curves_as_clusters(keywords: Mapping[str, Any], cluster: tuple[str, ...]) -> dict[str, Any]:
    """For random slopes of each curve. Its level and its GP must not be fitted twice."""
    kernel, name = keywords["kernel"], ":".join(cluster)
    if isinstance(keywords["cluster_kernel"], Kernel):
        warn(
            f"Each level of {name!r} is one curve, so no curves share cluster_kernel. Add it to "
            "kernel, or make a grouping of several curves the cluster, with no slopes on others.",
            DataWarning,
        )
    shared = {"cluster_kernel": None} if keywords["cluster_kernel"] == "auto" else {}
    return shared | {"kernel": _without_level(kernel)}


def _has_visits(data: Any, time: Hashable) -> bool:
    if is_dask(data):
        data = (data if time in data.columns else data.reset_index())[[time]]
        data = data.dropna().drop_duplicates().compute() if data[time].dtype == "category" else None
    return data is not None and Visits.find(read_table(data, [time])[time]) is not None


def _for_each(name: str, given: Any, count: int) -> list[Any]:
    """From one setting for all the formulas, or a list with one for each."""
    if isinstance(given, Mapping):
        raise ValueError(f"Give {name} as a list, in the order of the formulas, and not as a dict.")
    if not isinstance(given, list | tuple):
        return [given] * count
    if len(given) != count:
        raise ValueError(
            f"There {'is 1 formula' if count == 1 else f'are {count} formulas'}, but {name} lists "
            f"{len(given)}. Give one {name} for each formula, in the same order."
        )
    return list(given)


def keywords_of_each(
    formulas: str | Sequence[str],
    data: Any,
    required: Mapping[str, Any],
    arguments: Mapping[str, Any],
    defaults: Mapping[str, Any],
) -> list[dict[str, Any]]:
    """`formula_keywords` for each response."""
    texts: list[Any] = list(formulas) if isinstance(formulas, list | tuple) else [formulas]
    if not texts:
        raise ValueError("The list of formulas is empty. Give one for each response.")
    families = _for_each("family", required["family"], len(texts))
    listed = {k: _for_each(k, x, len(texts)) for k, x in arguments.items() if k in _OF_ONE_RESPONSE}
    for name in (x for x in listed if x != "link" and texts[1:]):
        if arguments[name] is not None and not isinstance(arguments[name], list | tuple):
            raise ValueError(
                f"Say which response has the {name}: write {_OF_ONE_RESPONSE[name]} in its "
                f"formula, or give {name} as a list, with None for the others."
            )
    found = []
    for i, (text, family) in enumerate(zip(texts, families, strict=True)):
        own = {k: listed[k][i] if k in listed else x for k, x in arguments.items()}
        own = {k: x for k, x in own.items() if not (k in listed and x is None)}
        found.append(formula_keywords(text, data, {**required, "family": family}, own, defaults))
    return found


def formula_keywords(
    formula: str,
    data: Any,
    required: Mapping[str, Any],
    arguments: Mapping[str, Any],
    defaults: Mapping[str, Any],
) -> dict[str, Any]:
    """`required` has the time, the curve and the family; `defaults` are those of `GGPFR`."""
    for name in arguments:
        if name in _EXPRESSED:
            raise ValueError(f"Write {name} in the formula, as in {_EXPRESSED[name]!r}.")
        check_choice("argument", name, set(defaults) - set(_EXPRESSED))
    time: Hashable = required["time"]
    basis, inputs = arguments.get("basis") or PSpline(), arguments.get("inputs")
    has_trend = getattr(basis, "period", None) is None and getattr(basis, "degree", 3) > 0
    columns = [*data.columns, data.index.name] if is_dask(data) else column_names(data)
    terms = FormulaTerms(formula, columns and [c for c in columns if c is not None])
    if terms.is_event != isinstance(resolve_family(required["family"], None), Hazard):
        raise ValueError(
            f"The formula {formula!r} does not suit its family. An event is written "
            "'event(time, status) ~ ...', and it alone has the family 'hazard'."
        )
    has_visits = time in (columns or ()) and str(time) in formula and _has_visits(data, time)
    read = terms.arguments(time, has_trend, has_visits)
    for name in read.keys() & arguments.keys():
        raise ValueError(f"Name the {name} once: in the formula, or as {name}=.")
    keywords = {**defaults, **arguments, **required, "basis": basis, **read}
    inputs = [time] if inputs is None else np.ravel(np.array(inputs, object)).tolist()
    automatic = [name for name in ("variance_by", "cluster_kernel") if name not in arguments]
    if "kernel" not in arguments:
        keywords |= dict.fromkeys(automatic, "auto") | {"kernel": several_scales(time, inputs)}
    keywords |= _groupings(terms, data, keywords)
    if terms.is_event:
        is_usual = isinstance(basis, PSpline) and (basis.size is None or basis.period)
        no_gp = dict.fromkeys(["kernel", "variance_by", "cluster_kernel"])
        return keywords | no_gp | {"basis": PSpline(_BASELINE_SIZE) if is_usual else basis}
    lost = [name for name in automatic if name == "variance_by" or keywords["cluster"]]
    if lost and prints_as_several_scales(arguments.get("kernel"), time, inputs):
        warn(
            f"A given kernel turns off {' and '.join(lost)}, even the default one. For the "
            "recommended model leave kernel= out. Otherwise give each setting, as 'auto' or None.",
            UserWarning,
        )
    return keywords
