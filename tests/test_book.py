"""The book's promises: its order, its form, and that what its pages name works."""

import itertools
import pkgutil
import re
import runpy
from pathlib import Path

import matplotlib
import nbformat
import pytest

import daelit

ROOT = Path(__file__).resolve().parent.parent
CHAPTERS = sorted((ROOT / "nbs").glob("*/*.md"))
PART_ONE = [path for path in CHAPTERS if path.parent.name == "1_method"]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def text(path):
    return path.read_text(encoding="utf-8")


def cells(path):
    return re.findall(r"^```python\n(.*?)^```", text(path), re.MULTILINE | re.DOTALL)


LAYERS = [
    *["errors", "progress", "model", "structure", "reference", "engine", "start"],
    *["repair", "methods", "native", "hybrid", "run", "interface", "companions"],
    *["problems", "cli"],
]


def imported(source):
    """The modules of the package that a piece of code imports, anywhere in it."""
    return re.findall(r"^\s*(?:from|import) daelit\.([\w.]+)", source, re.MULTILINE)


def layer(module):
    return LAYERS.index(module.partition(".")[0])


def test_imports_point_up_the_layers():
    modules = [p for p in (ROOT / "daelit").rglob("*.py") if p.stem[:2] != "__"]
    assert len(modules) > 80
    for path in modules:
        own = path.relative_to(ROOT / "daelit").with_suffix("").parts[0]
        assert all(layer(other) <= layer(own) for other in imported(text(path))), path


@pytest.mark.parametrize("chapter", CHAPTERS, ids=lambda path: path.stem)
def test_a_chapter_answers_its_exercises(chapter):
    exercises = text(chapter).partition("## Exercises")[2]
    asked = re.findall(r"^(\d+)\. ★", exercises, re.MULTILINE)
    assert asked or chapter.parent.name == "5_appendices"
    assert asked == re.findall(r"^# Answer (\d+)", exercises, re.MULTILINE)


def test_the_concordance_lists_the_faults_that_are_tried():
    """That each fault fails its assertion is for tools/concordance.py to show."""
    tool = runpy.run_path(str(ROOT / "tools" / "concordance.py"))
    page = text(ROOT / "docs" / "concordance.md")
    assert tool["page"]() == page
    for chapter, rows in tool["claims"]().items():
        for row in rows:
            assert pkgutil.resolve_name(f"daelit.{row['function']}")
            assert tool["locate"](cells(chapter), row) and row["check"] in page
            assert text(chapter).count(f'"{row["check"]}"') == 1, row["check"]


@pytest.mark.parametrize("chapter", PART_ONE[1:], ids=lambda path: path.stem)
def test_part_one_uses_nothing_later_and_compiles_nothing(chapter):
    code = "\n".join(cells(chapter))
    assert all(layer(module) <= layer("reference") for module in imported(code))
    assert not re.search(r"import daelit\s|from daelit import|numba", code)


@pytest.mark.parametrize("chapter", PART_ONE, ids=lambda path: path.stem)
def test_part_one_is_numbered_and_captioned(chapter):
    number = int(chapter.stem[:2])
    assert text(chapter).startswith(f"# {number}. ")
    for label in [
        r"^## (\d+)\.(\d+) ",
        r"\\tag\{(\d+)\.(\d+)\}",
        r"^\*Figure (\d+)\.(\d+)\.",
        r"^\*\*(?:Definition|Lemma|Theorem|Corollary|Proposition) (\d+)\.(\d+)",
    ]:
        found = re.findall(label, text(chapter), re.MULTILINE)
        assert found == [(str(number), str(k + 1)) for k in range(len(found))], label
    notebook = nbformat.read(chapter.with_suffix(".ipynb"), 4)
    figures = 0
    for cell, following in itertools.pairwise(notebook.cells):
        for output in cell.get("outputs", []):
            assert max(map(len, output.get("text", "").split("\n"))) <= 88
            if "image/png" in output.get("data", {}):
                assert following.source.startswith("*Figure")
                figures += 1
            else:
                assert " at 0x" not in str(output)
    assert figures and "## Sources" in text(chapter)


def test_the_interface_page_has_every_public_name():
    assert set(daelit.__all__) <= set(
        re.findall(r"`(\w+)", text(ROOT / "docs" / "interface.md"))
    )


def test_the_listed_messages_are_real():
    source = re.sub(
        r'"\s+f?"', "", " ".join(text(path) for path in (ROOT / "daelit").rglob("*.py"))
    )
    phrases = re.findall(
        r"^\| ([^|]+) \|", text(ROOT / "docs" / "messages.md"), re.MULTILINE
    )
    assert [
        phrase for phrase in phrases if phrase not in source and phrase != "It says"
    ] == []


@pytest.mark.parametrize(
    "page", [page for page in PAGES if cells(page)], ids=lambda path: path.stem
)
@pytest.mark.filterwarnings("error::UserWarning")
def test_the_code_on_a_page_runs(page):
    matplotlib.use("agg")
    names = {}
    exec("\n".join(cells(page)), names)
    assert any(
        isinstance(value, daelit.Solution) and value.success for value in names.values()
    )
