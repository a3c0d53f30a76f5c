"""Run the tutorial's code, and write what it prints and draws into the page."""

import contextlib
import io
import re
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt

PAGE = Path(__file__).with_name("tutorial.md")
_CODE_AND_OUTPUT = re.compile(r"(```python\n([^`]*)```\n\n```text\n)[^`]*(```)")


def with_outputs(page: str) -> str:
    """The page, with each block of text replaced by what the code before it prints now."""
    names: dict[str, Any] = {}

    def run(match: re.Match[str]) -> str:
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            exec(match[2], names)
        lines = (line.rstrip() for line in printed.getvalue().splitlines())
        return match[1] + "\n".join(lines) + "\n" + match[3]

    return _CODE_AND_OUTPUT.sub(run, page)


if __name__ == "__main__":
    # The first run loads the solvers, which would count toward the printed time.
    with_outputs(PAGE.read_text("utf-8"))
    PAGE.write_text(with_outputs(PAGE.read_text("utf-8")), "utf-8")
    plt.savefig(PAGE.with_suffix(".png"), dpi=90)
