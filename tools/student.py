"""Write a chapter as a student's notebook, with an empty cell for each exercise.

python tools/student.py 5                  writes 05_stages.ipynb into this folder
python tools/student.py 5 -o week3.ipynb   or into that file
python tools/student.py 5 --book URL       keeps its links, to the built book at URL
"""

import argparse
import re
import sys
from pathlib import Path

import nbformat
from nbformat.v4 import new_code_cell, new_markdown_cell, new_notebook

ROOT = Path(__file__).resolve().parent.parent
BOOK = ROOT / "nbs"
DIRECTIVE = re.compile(r"^#\|.*\n?", re.MULTILINE)
EXERCISE = re.compile(r"\d+\. ★")
BORDER = re.compile(r"^(?=##+ |\d+\. ★)", re.MULTILINE)  # of a section or an exercise
LINK = re.compile(r"\[([^\[\]]+)\]\(([\w./-]+\.(?:ipynb|md))(#[^)\s]*)?\)")
EXTRAS = ["pytest", "sympy", "xarray"]  # which installing daelit does not bring


def chapters() -> list[Path]:
    return sorted(BOOK.glob("*/[0-9]*.ipynb"))


def find(name: str) -> Path | None:
    """The chapter that is called 5, 05, stages or 05_stages, or has this path."""
    for path in chapters():
        number, _, word = path.stem.partition("_")
        names = [number, number.lstrip("0"), word, path.stem, path.name]
        if Path(name).name in [*names, f"{path.stem}.md"]:
            return path
    return None


def place_of(page: Path) -> str:
    """What the book calls a page: "Chapter 5", "Appendix B.4", or its title."""
    with page.with_suffix(".md").open(encoding="utf-8") as text:
        title = text.readline().removeprefix("# ").strip()
    if not page.is_relative_to(BOOK):
        return f"the book's page “{title}”"
    number = title.split()[0].rstrip(".")
    return f"Chapter {number}" if number.isdigit() else f"Appendix {number}"


def relinked(text: str, chapter: Path, book: str | None) -> str:
    """Point links to the built book. Without one, say in words where they led."""

    def replacement(link: re.Match[str]) -> str:
        label, target, anchor = link.groups("")
        page = (chapter.parent / target).resolve()
        if book:
            address = page.relative_to(ROOT).with_suffix(".html").as_posix()
            return f"[{label}]({book.rstrip('/')}/{address}{anchor})"
        place = place_of(page)
        number = re.escape(place.split()[-1])
        is_named = re.search(rf"(?<![\w.]){number}\b", label)
        follows = link.string[link.end() :].split()[:1]
        if is_named or re.match(rf"\({number}\)", "".join(follows)):
            return label
        return f"{label} ({place})"

    return LINK.sub(replacement, text)


def preface(cells: list[nbformat.NotebookNode]) -> nbformat.NotebookNode:
    """A note that says how to use the notebook, and what it needs."""
    code = "\n".join(cell.source for cell in cells if cell.cell_type == "code")
    extras = [name for name in EXTRAS if name in code]
    needs = ", ".join(f"`{name}`" for name in ["daelit", *extras])
    return new_markdown_cell(
        "> Run the cells in order, and work each exercise in the empty cell below it."
        f" An `assert` says nothing when it holds. Packages to install: {needs}."
    )


def for_students(chapter: Path, book: str | None = None) -> nbformat.NotebookNode:
    """The chapter without its answers, directives and stored outputs."""
    original = nbformat.read(chapter, 4)
    cells = []
    in_exercises = False  # there, all but the questions belongs to an answer
    for cell in original.cells:
        if cell.cell_type == "code":
            code = DIRECTIVE.sub("", cell.source)
            if code.strip() and not in_exercises:
                cells.append(new_code_cell(code))
            continue
        for piece in BORDER.split(relinked(cell.source, chapter, book)):
            is_heading = piece.startswith("##")
            if is_heading:
                in_exercises = piece.lstrip("# ").startswith("Exercises")
            if in_exercises and EXERCISE.match(piece):
                cells += [new_markdown_cell(piece.strip()), new_code_cell()]
            elif piece.strip() and (is_heading or not in_exercises):
                cells.append(new_markdown_cell(piece.strip()))
    return new_notebook(
        cells=[preface(cells), *cells],
        metadata={"kernelspec": original.metadata.kernelspec},
    )


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("chapter", help="its number or its name, as 5 or 05_stages")
    parser.add_argument("-o", "--output", type=Path, help="a file, or a folder")
    parser.add_argument("--book", metavar="URL", help="where you publish _build/html")
    parser.add_argument("--force", action="store_true", help="overwrite the file")
    options = parser.parse_args(arguments)
    chapter = find(options.chapter)
    if chapter is None:
        names = "".join(f"\n  {path.stem}" for path in chapters())
        sys.exit(f"There is no chapter {options.chapter!r}. The chapters are:{names}")
    target = options.output or Path()
    if target.is_dir():
        target /= chapter.name
    if target.suffix != ".ipynb":
        sys.exit(f"{target} is not a folder, and does not end in .ipynb.")
    if target.resolve().is_relative_to(BOOK):
        sys.exit(f"{target} is among the book's own notebooks. Choose another with -o.")
    text = nbformat.writes(for_students(chapter, options.book))
    try:
        with target.open("w" if options.force else "x", encoding="utf-8") as file:
            file.write(text + "\n")
    except FileExistsError:
        sys.exit(f"{target} exists. Overwrite it with --force, or choose another -o.")
    except OSError as error:
        sys.exit(f"Cannot write {target}: {error.strerror}.")
    print("wrote", target)


if __name__ == "__main__":
    main()
