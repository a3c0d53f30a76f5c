"""The package keeps the layout that docs/architecture.md describes."""

import ast
import graphlib
import math
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "src" / "ggpfr_pm"
PAGE = (ROOT / "docs" / "architecture.md").read_text("utf-8")
# The page lists them from the top down.
LAYERS = re.findall(r"^\| `(\w+)(?:/|\.py)` \|", PAGE, re.MULTILINE)


def imports(path):
    """Every module of ours that a file imports, anywhere in it."""
    for node in ast.walk(ast.parse(path.read_text("utf-8"))):
        if isinstance(node, ast.Import):
            yield from (own.name for own in node.names if own.name.startswith("ggpfr_pm"))
        elif isinstance(node, ast.ImportFrom) and (
            node.level or node.module.startswith("ggpfr_pm")
        ):
            assert not node.level, f"{path.name} has a relative import"
            for own in node.names:
                inner = f"{node.module}.{own.name}"
                yield inner if inner in MODULES else node.module


MODULES = {
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__"): path
    for path in PACKAGE.rglob("*.py")
}


def test_imports_run_downward_annotations_included():
    level = {name: i for i, name in enumerate(LAYERS)}
    for module, path in MODULES.items():
        for other in imports(path) if module != "ggpfr_pm" else ():
            assert level[other.split(".")[1]] >= level[module.split(".")[1]], (module, other)


def test_no_modules_import_each_other_in_a_circle():
    graph = {module: set(imports(path)) for module, path in MODULES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(MODULES)


def test_few_modules_lie_at_the_top():
    assert len(list(PACKAGE.glob("[!_]*.py"))) <= 5


def test_every_module_says_what_it_does():
    for module, path in MODULES.items():
        assert ast.get_docstring(ast.parse(path.read_text("utf-8"))), module


def test_the_page_names_only_files_that_exist():
    for name in re.findall(r"`(\w+/\w+\.py)`", PAGE):
        assert (PACKAGE / name).exists() or (ROOT / name).exists(), name


@pytest.mark.slow
def test_the_compile_cache_notices_a_changed_helper(tmp_path):
    shutil.copytree(PACKAGE, tmp_path / "ggpfr_pm", ignore=shutil.ignore_patterns("__pycache__"))
    script = "from ggpfr_pm.compiled.elementary import exp; print(exp([1.0])[0])"

    def run():
        command = [sys.executable, "-c", script]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True)

    assert float(run().stdout) == pytest.approx(math.e)
    with (tmp_path / "ggpfr_pm" / "compiled" / "simd.py").open("a") as file:
        file.write("exp_run = log1p_run\n")
    assert float(run().stdout) == pytest.approx(math.log(2))
