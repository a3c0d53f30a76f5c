"""The manual's code runs, its links lead somewhere, and its API page is current."""

import re
import runpy
from pathlib import Path

import arviz as az
import numpy as np
import pytest
import write_api
import write_outputs
import yaml
from support import table

import ggpfr_pm as gg

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return re.findall(r"^```python\n(.*?)^```$", page.read_text("utf-8"), re.DOTALL | re.MULTILINE)


@pytest.mark.slow
# The page on classes shows one such warning on purpose.
@pytest.mark.filterwarnings(
    "error::ggpfr_pm.DegenerateFitWarning", "ignore:In the best candidate. Class 1 holds only"
)
@pytest.mark.parametrize("page", [page for page in PAGES if code_of(page)], ids=lambda p: p.name)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "page.py").write_text("\n".join(code_of(page)), "utf-8")
    assert "gg" in runpy.run_path(str(tmp_path / "page.py"), run_name="__main__")


@pytest.mark.slow
def test_the_demo_prints_a_summary_and_saves_a_figure(tmp_path, monkeypatch, capsys):
    monkeypatch.setattr("sys.argv", ["pbc.py", str(tmp_path / "pbc.png")])
    runpy.run_path(str(ROOT / "examples" / "pbc.py"))
    assert "Comparison with auto" in capsys.readouterr().out
    assert (tmp_path / "pbc.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text("utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def words_and_numbers(page):
    """Of a page's outputs, without the times taken."""
    text = re.sub(
        r"in \S+ s$", "", "".join(re.findall(r"```text\n([^`]*)", page)), flags=re.MULTILINE
    )
    number = r"-?\d+\.?\d*(?:e-?\d+)?"
    return re.sub(number, "#", text).split(), [float(x) for x in re.findall(number, text)]


def test_the_tutorial_shows_what_its_code_prints():
    page = write_outputs.PAGE.read_text("utf-8")
    (words, numbers), now = (
        words_and_numbers(page),
        words_and_numbers(write_outputs.with_outputs(page)),
    )
    assert words == now[0], "Run `make tutorial`, and reread its prose."
    # One unit of the last digit shown, and the Monte Carlo error of the posterior's interval.
    assert numbers == pytest.approx(now[1], rel=0.02, abs=0.02)


def test_the_tutorial_explains_every_line_of_its_fit():
    page = write_outputs.PAGE.read_text("utf-8")
    printed = re.search(r"```text\nFit by .*\n([^`]*)", page)[1]
    terms, facts, parameters = (part.splitlines() for part in printed.split("\n\n"))
    names = [*terms[0].split(), *(re.match(r" *([\w-]+)", x)[1] for x in facts + parameters[1:])]
    explained = page.partition("## Every line of the fit")[2].partition("\n## ")[0]
    assert len(names) > 20 and [name for name in names if f"`{name}`" not in explained] == []


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ggpfr_pm.DataWarning", "ignore::ggpfr_pm.DegenerateFitWarning")
def test_our_column_of_the_comparison_with_other_packages_runs():
    rows = (ROOT / "docs" / "coming-from.md").read_text("utf-8").splitlines()
    cells = [re.split(r"(?<!\\)\|", row)[3] for row in rows if row.startswith("| ")]
    calls = [call.replace("\\|", "|") for call in re.findall(r"`([^`]+)`", " ".join(cells))]
    d = table("gaussian", 24, 8, one_grid=True)
    d = d.assign(base=d["id"] % 5, rater=d.index % 7, z=np.sin(d.index))
    d = d.assign(end=10.5 + d["id"] / 8, died=d["id"] % 3 > 0, cost=np.maximum(d["y"], 0))
    roles = {"time": "t", "curve": "id"}
    terms = roles | {"family": "gaussian"}
    names = {"az": az, "gg": gg, "d": d, "roles": roles}
    names["fit"] = gg.fit("y ~ varying(arm)", d, **terms)
    assert len(calls) > 10
    for call in calls:
        if call.startswith('"'):
            assert gg.fit(call.strip('"'), d, **terms).converged
        elif call != "fit.model.sample()":
            assert eval(call, names) is not None


def test_the_citation_is_of_this_version():
    citation = yaml.safe_load((ROOT / "CITATION.cff").read_text("utf-8"))
    assert citation["version"] == gg.__version__
    assert citation["references"][0]["doi"] in (ROOT / "docs" / "references.md").read_text("utf-8")


def test_the_api_page_is_current():
    assert write_api.PAGE.read_text("utf-8") == write_api.page(), "Run `make api`."
