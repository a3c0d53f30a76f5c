"""A day of physical activity, by the minute."""

import lzma
from importlib import resources

import pandas as pd


def load_activity() -> pd.DataFrame:
    """One Sunday of accelerometry of 25 adults.

    Credit: the US National Health and Nutrition Examination Survey (NHANES) 2003-2004, whose data
    are public. This extract is from R's registr package, under the MIT licence.

    Returns
    -------
    pandas.DataFrame
        A row a minute. Of the person: `id`, `age` and `gender`. Of the `minute`, from 1 to 1,440:
        the device's `count`, and whether the person was `active`, 0 or 1.

    Examples
    --------
    >>> load_activity().shape
    (36000, 6)
    """
    with (resources.files(__package__) / "activity.csv.xz").open("rb") as file:
        return pd.read_csv(lzma.open(file))
