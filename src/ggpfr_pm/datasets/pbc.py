"""The Mayo Clinic's patients with primary biliary cirrhosis."""

from importlib import resources

import pandas as pd


def load_pbc(min_follow_up: float = 1095) -> pd.DataFrame:
    """The visits of the patients in the Mayo Clinic's trial in primary biliary cirrhosis.

    Credit: Mayo Clinic. This is ``pbcseq`` of R's survival package, which gives Therneau and
    Grambsch (2000), Modeling Survival Data, as its source.

    Parameters
    ----------
    min_follow_up : float
        Keep the patients followed for at least this many days. The default keeps 245 of 312.

    Returns
    -------
    pandas.DataFrame
        A row a visit. Of the patient: `id`, `futime` (days followed), `status`, `trt`, `age` and
        `sex`. Of the visit: `day` since enrolment; the signs `ascites`, `hepato` (enlarged
        liver) and `spiders`, each 0 or 1; `edema` (0, 0.5 or 1); the blood values `bili`
        (bilirubin), `chol`, `albumin`, `alk_phos`, `ast`, `platelet` and `protime` (prothrombin
        time); and the histologic `stage`.

    Examples
    --------
    >>> load_pbc()["id"].nunique()
    245
    """
    with (resources.files(__package__) / "pbc.csv").open() as file:
        table = pd.read_csv(file, comment="#")
    return table[table["futime"] >= min_follow_up].reset_index(drop=True)
