"""The coefficient curves."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from ggpfr_pm.plots import canvas
from ggpfr_pm.support.errors import check_choice

if TYPE_CHECKING:
    from ggpfr_pm.results.result import Result


def plot_coefficients(
    self: "Result",
    terms: str | Sequence[str] | None = None,
    *,
    ci_prob: float = 0.95,
    ax: Any = None,
) -> Any:
    """Each β(t) with its pointwise and simultaneous bands, a panel for each of `terms`."""
    table, spec = self.coefficients(ci_prob=ci_prob), self._problem.spec
    known = list(table["term"].unique())
    chosen = known if terms is None else [terms] if isinstance(terms, str) else list(terms)
    for term in chosen:
        check_choice("term", term, known)
    axes = canvas.panels(ax, len(chosen))
    for own, term in zip(axes, chosen, strict=True):
        rows = table[table["term"] == term]
        time = canvas.time_values(rows["time"])
        for prefix, name, alpha in (
            ("simultaneous_", "simultaneous", 0.15),
            ("", "pointwise", 0.3),
        ):
            band = rows[f"{prefix}lower"], rows[f"{prefix}upper"]
            own.fill_between(
                time, *band, color="C0", alpha=alpha, lw=0, label=f"{ci_prob:.0%} {name}"
            )
        own.plot(time, rows["mean"], color="C0", label="estimate")
        if term != "Intercept":
            canvas.guide_line(own, y=0)
        own.set(title=canvas.text(term), ylabel=f"β(t), {spec.family.link} scale")
        canvas.label_time(own, spec.time, rows["time"])
    canvas.legend(axes)
    return canvas.returned(axes)
