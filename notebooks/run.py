"""Run the notebooks, and store their outputs.

Usage: python notebooks/run.py [--quick] [notebook ...]

With --quick they take fewer draws, and nothing is stored.
"""

import argparse
import re
import time
from pathlib import Path

import nbformat
from nbclient import NotebookClient

# A warning begins with the path of the file that raised it, which says nothing to a reader.
_ORIGIN = re.compile(r"^\S*[/\\]\S*\.py:\d+: ", re.MULTILINE)
_COMPILING = re.compile(r"^ggpfr_pm is compiling.*\n", re.MULTILINE)


def run(path: Path, quick: bool) -> None:
    notebook = nbformat.read(path, as_version=4)
    for cell in notebook.cells:
        if quick and "parameters" in cell.metadata.get("tags", ()):
            cell.source += "\nDRAWS, TUNE, CHAINS = 60, 60, 2"
    folder = {"metadata": {"path": path.parent}}
    NotebookClient(notebook, record_timing=False, coalesce_streams=True, resources=folder).execute()
    for cell in notebook.cells:
        for output in cell.get("outputs", ()):
            if output.output_type == "stream":
                output.text = _COMPILING.sub("", _ORIGIN.sub("", output.text))
        if cell.cell_type == "code":
            cell.outputs = [own for own in cell.outputs if own.get("text") != ""]
    notebook.metadata.pop("widgets", None)
    if not quick:
        nbformat.write(notebook, path)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("notebooks", nargs="*", type=Path)
    arguments = parser.parse_args()
    for path in arguments.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        started = time.perf_counter()
        run(path, arguments.quick)
        print(f"{path.name} ran in {time.perf_counter() - started:.0f} s", flush=True)
