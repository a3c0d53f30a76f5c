"""Progress bars, which appear only once the work has taken a while."""

from typing import Any

from tqdm import tqdm

_SECONDS_BEFORE_PROGRESS = 2.0


def progress(label: str, total: int | None = None, **options: Any) -> Any:
    options = {"bar_format": "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}"} | options
    return tqdm(desc=label, total=total, mininterval=0.5, delay=_SECONDS_BEFORE_PROGRESS, **options)
