"""The course, the pages for looking things up, and the students' notebooks."""

import ast
import inspect
import os
import pkgutil
import re
import runpy
from collections import defaultdict
from pathlib import Path
from types import SimpleNamespace

import nbformat
import pytest
from nbclient import NotebookClient

ROOT = Path(__file__).resolve().parent.parent
DOCS = ROOT / "docs"
NOTEBOOKS = sorted((ROOT / "nbs").glob("*/*.md"))
CHAPTERS = {int(path.stem[:2]): path for path in NOTEBOOKS if path.stem[0].isdigit()}
student = SimpleNamespace(**runpy.run_path(str(ROOT / "tools" / "student.py")))
index = SimpleNamespace(**runpy.run_path(str(ROOT / "tools" / "index.py")))


def text(path):
    return path.read_text(encoding="utf-8")


def rows(page, width):
    """The rows with so many columns in a page's tables, less their headings."""
    bodies = re.findall(r"^\|[-|]+\n((?:\|.*\n)+)", text(DOCS / page), re.MULTILINE)
    found = [line.split("|")[1:-1] for line in "".join(bodies).splitlines()]
    return [[entry.strip() for entry in row] for row in found if len(row) == width]


def exercises(chapter):
    return re.findall(r"^(\d+)\. ★", text(chapter), re.MULTILINE)


def test_twelve_lectures_follow_the_chapters_and_set_their_exercises():
    lectures = rows("course.md", 5)
    assert [int(row[0]) for row in lectures] == list(range(1, 13))
    taught = []
    for _, _, links, _, homework in lectures:
        numbers = [int(number) for number in re.findall(r"\[(\d+)\]", links)]
        taught += numbers
        suggested = re.findall(r"(\d+)\.(\d+)", homework)
        assert suggested
        for chapter, exercise in suggested:
            assert int(chapter) in numbers
            assert exercise in exercises(CHAPTERS[int(chapter)]), (chapter, exercise)
    assert taught == list(CHAPTERS)


def test_each_symbol_has_its_definition_and_its_name():
    symbols = rows("notation.md", 4)
    assert symbols
    for symbol, _, code, link in symbols:
        place, notebook = re.fullmatch(r"\[(.+)\]\((.+)\)", link).groups()
        number = re.search(r"\d+\.\d+", place)[0]
        marks = {"(": f"\\tag{{{number}}}", "§": f"## {number} "}
        chapter = text((DOCS / notebook).with_suffix(".md"))
        assert marks.get(place[0], f"**{place}") in chapter, symbol
        for name in re.findall(r"`(.+?)`", code):
            path, _, last = f"daelit.{name}".rpartition(".")
            owner = pkgutil.resolve_name(path)
            field = rf"self\.{last}\b|^    {last}: "
            source = inspect.getsource(owner)
            assert hasattr(owner, last) or re.search(field, source, re.MULTILINE), name


def test_the_table_of_layers_says_where_each_package_is_written():
    numbers = [text(path).split()[1].rstrip(".") for path in NOTEBOOKS]
    written = defaultdict(set)
    export = re.compile(r"^#\| (?:exporti?|default_exp) +(\w+)", re.MULTILINE)
    for number, path in zip(numbers, NOTEBOOKS):
        for package in export.findall(text(path)):
            written[package].add(number)
    listed = {}
    for packages, _, places in rows("contributing.md", 3):
        named = set()
        for first, last in re.findall(r"((?:[A-D]\.)?\d+)(?: to ([\w.]+))?", places):
            named |= {*numbers[numbers.index(first) : numbers.index(last or first) + 1]}
        listed |= dict.fromkeys(re.findall(r"\w+", packages), named)
    assert listed == written


def test_the_index_and_the_bibliography_are_current():
    assert index.index() == text(index.INDEX), "run tools/index.py"
    assert index.bibliography() == text(index.BIBLIOGRAPHY), "run tools/index.py"
    assert index.faults() == []


def test_terms_are_told_from_other_bold_words():
    prose = (
        "**Definition 3.1.** The **signature matrix** of `x**2 + y**2` has a **value**."
        "\n**Lemma 3.6 (Griewank's lemma).** So **the mode is part of the state**."
        "\n**The cost** is small.\n- **Ranks** are found. But **it may fail.**"
    )
    assert list(index.terms(prose)) == ["signature matrix", "value", "Griewank's lemma"]


@pytest.mark.parametrize("chapter", CHAPTERS.values(), ids=lambda path: path.stem)
def test_a_students_notebook_has_all_but_the_answers(chapter):
    notebook = student.for_students(chapter.with_suffix(".ipynb"))
    nbformat.validate(notebook)
    cells = notebook.cells
    asked = [cells[k - 1].source for k, cell in enumerate(cells) if not cell.source]
    assert [question.partition(". ★")[0] for question in asked] == exercises(chapter)

    code = [cell for cell in cells if cell.cell_type == "code" and cell.source]
    assert not any(cell.outputs for cell in code)
    assert not any(re.search(r"(?m)^(#\||# Answer)", cell.source) for cell in code)
    lesson = re.sub(r"(?s)\n##+ Exercises.*?(?=\n##|\Z)", "", text(chapter))
    blocks = re.findall(r"^```python\n(.*?)^```", lesson, re.MULTILINE | re.DOTALL)
    kept = ast.parse("\n".join(cell.source for cell in code))
    assert ast.dump(kept) == ast.dump(ast.parse("\n".join(blocks)))

    prose = "\n".join(cell.source for cell in cells if cell.cell_type == "markdown")
    assert "## Sources" in prose and not re.search(r"\]\((?!https?:)", prose)


def test_links_become_words_or_lead_to_the_built_book():
    links = (
        "[Chapter 3](03_sigma.ipynb), [tape](../5_appendices/b04_tape.ipynb), "
        "[DASSL](../2_views/14_dassl.ipynb) (14), [notes](../../docs/notation.md#steps)"
    )
    assert student.relinked(links, CHAPTERS[1], None) == (
        "Chapter 3, tape (Appendix B.4), DASSL (14), notes (the book's page “Notation”)"
    )
    linked = student.relinked(links, CHAPTERS[1], "https://example.org/dae/")
    assert "[Chapter 3](https://example.org/dae/nbs/1_method/03_sigma.html)" in linked
    assert "[notes](https://example.org/dae/docs/notation.html#steps)" in linked


def test_a_students_notebook_runs_in_another_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("PYTHONPATH", str(ROOT), prepend=os.pathsep)
    student.main(["5"])
    notebook = nbformat.read("05_stages.ipynb", 4)
    NotebookClient(notebook).execute()
    assert any(cell.get("outputs") for cell in notebook.cells)


def test_a_chapter_is_found_by_number_or_name():
    names = ["5", "05", "stages", "05_stages", "nbs/1_method/05_stages.md"]
    assert {student.find(name).stem for name in names} == {"05_stages"}


@pytest.mark.parametrize("name", ["0", "99", "stage", "5.1", ""])
def test_a_bad_name_gets_the_list_of_chapters(name, tmp_path):
    with pytest.raises(SystemExit, match="(?s)no chapter.*05_stages"):
        student.main([name, "-o", str(tmp_path)])
    assert not list(tmp_path.iterdir())


def test_a_file_is_overwritten_only_on_request(tmp_path):
    target = tmp_path / "week3.ipynb"
    target.write_text("a student's work")
    with pytest.raises(SystemExit, match="exists.*--force"):
        student.main(["5", "-o", str(target)])
    assert text(target) == "a student's work"
    student.main(["5", "-o", str(target), "--force"])
    assert nbformat.read(target, 4).cells


def test_a_bad_target_is_explained(tmp_path):
    for target, words in [
        (tmp_path / "absent" / "week3.ipynb", "Cannot write"),
        (tmp_path / "absent", "not a folder"),
        (CHAPTERS[5].parent, "the book's own"),
    ]:
        with pytest.raises(SystemExit, match=words):
            student.main(["5", "-o", str(target)])
