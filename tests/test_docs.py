"""The manual's code runs, its links lead somewhere, and its API page is current."""

import re
import runpy
from pathlib import Path

import pytest
import write_api

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::ggpfr_pm.DegenerateFitWarning")
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(code_of(page)), "utf-8")
    assert "gg" in runpy.run_path(str(tmp_path / "page.py"), run_name="__main__")


@pytest.mark.slow
def test_the_demo_prints_a_summary_and_saves_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["pbc.py", str(tmp_path / "pbc.png")])
    runpy.run_path(str(ROOT / "examples" / "pbc.py"))
    assert "Comparison with exact" in capsys.readouterr().out
    assert (tmp_path / "pbc.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_api_page_is_current():
    assert write_api.PAGE.read_text("utf-8") == write_api.page(), "Run `make api`."
