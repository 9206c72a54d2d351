"""The manual's examples run, a page at a time, in an empty folder, and its links lead somewhere."""

import inspect
import re
import tomllib
import unicodedata
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import smallarea as sa
from smallarea.cli.job import Job
from smallarea.runtime.registry import entries

ROOT = Path(__file__).resolve().parents[1]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.S | re.M)
MANUAL = [page for page in (ROOT / "docs").rglob("*.md") if page.parent.name != "reference"]
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(MANUAL)]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text())], ids=lambda page: page.name
)
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text, names = page.read_text(), {"__name__": "docs"}
    for block in BLOCK.finditer(text):
        # Blank lines in front make a traceback's line numbers the page's own.
        padding = "\n" * text.count("\n", 0, block.start(1))
        exec(compile(padding + block[1], str(page), "exec"), names)
    plt.close("all")
    assert "sa" in names
    if page.parent.name == "tutorials":
        assert (tmp_path / f"{page.stem}.png").exists()


def test_every_piece_of_a_job_file_has_a_job_s_keys():
    for page in PAGES:
        for text in re.findall(r"^```toml\n(.*?)^```", page.read_text(), re.S | re.M):
            assert Job.model_validate({"method": "direct"} | tomllib.loads(text)), page.name


def test_links_between_pages_lead_somewhere():
    for page in PAGES:
        for target in re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text()):
            assert (page.parent / target).exists(), f"{page.name} links to {target}"


@pytest.mark.parametrize("entry", entries(), ids=lambda entry: entry.name)
def test_a_method_s_references_are_in_the_bibliography(entry):
    known = set(re.findall(r"@\w+\{(\w+),", (ROOT / "docs/site/bibliography.bib").read_text()))
    references = inspect.getdoc(entry.function).partition("References\n")[2].split("\n\n")[0]
    cited = re.findall(r"^([\w'-]+)[^(\n]*\((\d{4})\)", references, re.M)
    assert cited
    for author, year in cited:
        assert re.sub("[^a-z]", "", unicodedata.normalize("NFKD", author.lower())) + year in known


def test_the_citation_and_the_upgrading_page_have_this_version():
    assert f"version: {sa.__version__}\n" in (ROOT / "CITATION.cff").read_text()
    assert f"to {sa.__version__.rpartition('.')[0]}\n" in (ROOT / "docs/upgrading.md").read_text()
