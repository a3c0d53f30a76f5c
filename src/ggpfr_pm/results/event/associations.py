"""How the hazard follows each response."""

import pandas as pd

from ggpfr_pm.problem.event import ASSOCIATION
from ggpfr_pm.problem.joint import JointProblem
from ggpfr_pm.results.inference import Inference
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.support.errors import check_probability


def with_event(result: Inference, what: str) -> JointProblem:
    problem = result._problem.whole
    assert isinstance(problem, JointProblem)
    if problem.grid is None:
        raise ValueError(
            f"{what}() needs an event. Add a formula such as 'event(time, status) ~ 1', with the "
            "family 'hazard'."
        )
    return problem


def association_quantity(result: Inference) -> tuple[list[str], Floats]:
    problem = with_event(result, "associations")
    scales = problem.structure.marker_scales
    quantity = result._uncertainty.of(lambda values: values[ASSOCIATION] / scales)
    return [part.label for part in problem.parts[:-1]], quantity


def associations(self: Inference, *, ci_prob: float = 0.95) -> pd.DataFrame:
    """The log hazard ratio for one unit of each response's current eta, given the others'.

    Under a log link one unit is a factor of e. A hurdle has a row for each of its parts.

    Returns
    -------
    pandas.DataFrame
        A row for each response: `mean`, `sd`, `lower` and `upper`.

    Examples
    --------
    >>> import ggpfr_pm as gg
    >>> pbc = gg.datasets.load_pbc(0).assign(died=lambda table: table["status"] == "dead")
    >>> formulas, families = ["bili ~ 1", "event(futime, died) ~ 1"], ["gamma", "hazard"]
    >>> joint = gg.fit(formulas, pbc, time="day", curve="id", family=families)
    >>> joint.associations()[["mean", "sd"]].round(1)
          mean   sd
    bili   1.4  0.1
    """
    labels, quantity = association_quantity(self)
    columns = self._uncertainty.pointwise(quantity, check_probability("ci_prob", ci_prob))
    return pd.DataFrame(columns, labels)
