"""Choose the window of each `lagged` and `ff`, from its input's times and the other terms."""

from collections.abc import Hashable, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from ggpfr_pm.data.encoder import Encoder
from ggpfr_pm.data.windows import Windows
from ggpfr_pm.support.arrays import Floats
from ggpfr_pm.terms.input_curves import InputCurve, Sampling, Window
from ggpfr_pm.terms.registry import TERMS


def _is_spanned(x: Floats, others: list[Floats]) -> bool:
    """Whether x is a constant plus a weighted sum of the others, in the rows that have them all."""
    columns = np.vstack([x, *others])
    columns = columns[:, np.isfinite(columns).all(axis=0)]
    if not others or columns.shape[1] <= len(columns):
        return False
    columns -= columns.mean(axis=1, keepdims=True)
    columns /= np.linalg.norm(columns, axis=1, keepdims=True) + 1e-300
    rest = columns[0] - np.linalg.lstsq(columns[1:].T, columns[0])[0] @ columns[1:]
    return bool(np.linalg.norm(rest) < 1e-4)


def choose_windows(
    encoder: Encoder, frame: pd.DataFrame, known: Mapping[Hashable, InputCurve]
) -> Windows:
    """Lag 0 is left to another term that holds it, under whatever name."""
    spec, windows = encoder.spec, Windows.learn(encoder.spec, known, Sampling.on_grid)
    derived = spec.formula.derive(frame)
    designs = {c: coding.design(derived[c]) for c, coding in encoder.codings.items()}
    others = [
        encoder.design(column, designs)
        for kind in TERMS
        if kind.coding in ("effects", "columns", "numbers")
        for column in kind.columns_of(spec.terms[kind.argument])
    ]
    lagged: list[Window] = []
    for window in windows.by_term["lagged"]:
        x = designs[window.column]
        for earlier in (w for w in lagged if _is_spanned(x, [designs[w.column]])):
            raise ValueError(
                f"{earlier.name} and {window.name} read the same values, so they repeat each "
                "other's lags. Keep the one with the longer window."
            )
        lagged.append(window.without_lag_0() if _is_spanned(x, others) else window)
    return replace(windows, by_term={**windows.by_term, "lagged": lagged})
