"""Text that stands for numbers: responses beyond a limit, and the names of visits."""

import itertools
import re
from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import pandas as pd

from ggpfr_pm.data.columns import factorize, rows_do, where
from ggpfr_pm.data.mistakes.sample import Sample
from ggpfr_pm.data.specification import Specification
from ggpfr_pm.data.summary import Source
from ggpfr_pm.data.visits import Visits
from ggpfr_pm.support.errors import DataError
from ggpfr_pm.support.names import quoted

_LIMIT = re.compile(
    r"^\s*[<>≤≥]|\b([ab]?[lu]?lo[dq]|[ab]l[dq]|[ab][dq]l|n\.?d|below|above|(less|more|greater) than"
    r"|(un|not |non-?)(detect|quantif)\w*)\b",
    re.IGNORECASE,
)
# In "Day -7" the sign belongs to the number, and in "V-7" it does not.
_NUMBER = re.compile(r"(?:(?<![\w-])-)?\d+(?:\.\d+)?")
_DAYS = {"min(ute)?": 1 / 1440, "h|hr|hour": 1 / 24, "d|day": 1.0, "w|wk|week": 7.0}
_DAYS |= {"m|mo|month": 30.4, "y|yr|year": 365.0}
_STAGES = {
    "screen(ing)?|run ?in": -2,
    "base(line)?|bl|before|pre ?(test|dose|op|treatment)?": -1,
    "after|post ?(test|dose|op|treatment)?|follow ?up": 1,
    "end( of .*)?|eo[st]|exit|final( visit)?": 1,
}
# All pairs are compared, and the first few visits show the fault as well as any.
_MOST_VISITS = 200
_SEQUENCES = (
    "january february march april may june july august september october november december",
    "monday tuesday wednesday thursday friday saturday sunday",
    "first second third fourth fifth sixth seventh eighth ninth tenth",
)


def _refuse_limits(frame: pd.DataFrame, response: Hashable) -> None:
    codes, labels = factorize(column := frame[response])
    is_limit = [isinstance(label, str) and bool(_LIMIT.search(label)) for label in labels]
    if (bad := np.array([*is_limit, False])[codes]).any():
        raise DataError(
            f"Column {response!r} must hold numbers, but {rows_do(bad, 'gives', 'give')} a limit "
            f"as text ({where(column, bad)}). Do not drop such rows, as that would bias the fit. "
            "Put the limit there as a number, add a column 'status' that says 'left' below a "
            "limit, 'right' above one and 'none' elsewhere, and write "
            f"censored({quoted(response)}, status) ~ ..., or pass censored='status'."
        )


def check_limits_as_text(spec: Specification, source: Source) -> None:
    """This comes before the coding, which would refuse them as it does any other text."""
    dtype = source.frame.dtypes.get(spec.response)
    if spec.family.response == "number" and dtype is not None and dtype.kind not in "iufb":
        source.gather(_refuse_limits, spec.response)


class _Moment(NamedTuple):
    """What a visit's name says of its time. Numbers can be compared only on one `scale`."""

    stage: int | None
    """Negative before the numbered visits, and positive after them; None if it says nothing."""
    scale: str
    numbers: tuple[float, ...]

    @classmethod
    def of(cls, label: object) -> "_Moment":
        text = str(label).casefold()
        numbers = tuple(map(float, _NUMBER.findall(text)))
        words = re.findall(r"[^\W\d_]+", text)
        phrase = " ".join(words)
        # Day 0 and day -7 may lie on either side of the baseline.
        numbered = 0 if numbers and numbers[0] > 0 else None
        for sequence, word in itertools.product(_SEQUENCES, words):
            for place, name in enumerate(sequence.split()):
                if len(word) >= 3 and name.startswith(word):
                    return cls(0, sequence, (*numbers, place))
        for unit, days in _DAYS.items():
            if len(numbers) == 1 and re.fullmatch(f"({unit})s?", phrase):
                return cls(numbered, "days", (numbers[0] * days,))
        stages = (stage for names, stage in _STAGES.items() if re.fullmatch(names, phrase))
        return cls(next(stages, numbered), phrase, numbers)

    def is_after(self, other: "_Moment") -> bool:
        if self.scale == other.scale:
            return self.numbers > other.numbers
        return self.stage is not None and other.stage is not None and self.stage > other.stage


def alphabetical_visits(sample: Sample) -> str | None:
    """Any other order was chosen on purpose, as from November to February."""
    coding = sample.encoder.time
    names = [str(label) for label in coding.labels] if isinstance(coding, Visits) else []
    if names not in (sorted(names), sorted(names, key=str.casefold)):
        return None
    moments = {name: _Moment.of(name) for name in names[:_MOST_VISITS]}
    for first, second in itertools.combinations(moments, 2):
        if moments[first].is_after(moments[second]):
            return (
                f"The visits in {coding.column!r} are in the order of the alphabet, so {first!r} "
                f"counts as before {second!r}. Give their order in time, with pd.Categorical(..., "
                "categories=[first, ..., last], ordered=True), or convert them to numbers."
            )
    return None
