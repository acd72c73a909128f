"""Build the book, offline and with warnings as errors, into _build/html.

python tools/book.py
"""

import ast
import re
import shutil
import sys
from pathlib import Path

import nbformat
from sphinx.cmd.build import build_main

ROOT = Path(__file__).resolve().parent.parent
SOURCE, HTML = ROOT / "_build" / "source", ROOT / "_build" / "html"
PARTS = [
    "I. The method",
    "II. Three other views",
    "III. Beyond the papers",
    "IV. Applications",
    "Appendices",
]
MANUAL = [
    *"models initial tolerances published coming messages limits".split(),
    *"performance measurements interface".split(),
]
ABOUT = "course notation bibliography index_of_terms concordance contributing".split()
CONFIGURATION = """
project = html_title = "daelit"
author, copyright = "the daelit developers", "the daelit developers"
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
extensions += ["sphinx-mathjax-offline"]
html_theme, html_show_copyright = "sphinx_book_theme", False
nb_execution_mode, default_role = "off", "literal"
myst_enable_extensions, myst_heading_anchors = ["dollarmath", "amsmath"], 3
autodoc_typehints, autodoc_preserve_defaults = "none", True
autodoc_member_order = "bysource"
napoleon_use_ivar = True
html_theme_options = {"use_download_button": False}
html_static_path, html_css_files = ["static"], ["book.css"]
"""
STYLE = """
div.cell pre { font-size: 0.8rem; }
div.cell.tag_exported div.cell_input { border-left: 3px solid #1f77b4; }
div.cell:not(.tag_exported) div.cell_input { border-left: 3px solid #bbb; }
div.cell_output img { display: block; margin: auto; }
"""
REFERENCE = """Signatures
==========

.. automodule:: daelit
   :members:
   :imported-members:

.. automodule:: daelit.problems
   :members:
   :imported-members:

.. autoclass:: daelit.run.stepper.Stepper()
   :members:

.. autoclass:: daelit.run.solution.Stats()
   :members: plot
"""


def is_heading_of_module(source: str) -> bool:
    """Whether a cell has nothing but imports, and perhaps a docstring."""
    tree = ast.parse(source)
    statements = tree.body[1:] if ast.get_docstring(tree) else tree.body
    return all(isinstance(s, ast.Import | ast.ImportFrom) for s in statements)


INLINE = re.compile(r"\$([^$]+)\$([.,;:]?)")
DISPLAY = re.compile(r"^\$\$\n(.*?)\n\$\$$", re.MULTILINE | re.DOTALL)


def as_environment(formula: re.Match[str]) -> str:
    """Sphinx puts a $$ formula of several lines into `split`, which allows no tag."""
    return f"\\begin{{equation*}}\n{formula[1]}\n\\end{{equation*}}"


def with_punctuation(formula: re.Match[str]) -> str:
    """A browser would break a line between a formula and its comma."""
    return f"${formula[1]}\\text{{{formula[2]}}}$" if formula[2] else formula[0]


def fold(cell: nbformat.NotebookNode, tag: str, what: str) -> None:
    cell.metadata["tags"] = [tag]
    cell.metadata["mystnb"] = {
        "code_prompt_show": f"Show {what}",
        "code_prompt_hide": f"Hide {what}",
    }


def copy_chapter(path: Path) -> None:
    """Remove nbdev's directives; fold answers, imports, and the code of figures."""
    notebook = nbformat.read(path, 4)
    for cell in notebook.cells:
        if cell.cell_type != "code":
            cell.source = DISPLAY.sub(as_environment, cell.source)
            cell.source = INLINE.sub(with_punctuation, cell.source)
            continue
        hidden = "#| hide-input" in cell.source
        exported = re.match(r"#\| exporti? *(\S*)", cell.source)
        cell.source = re.sub(r"^#\|.*\n?", "", cell.source, flags=re.MULTILINE)
        if answer := re.match(r"# Answer (\d+)", cell.source):
            fold(cell, "hide-cell", f"the answer to exercise {answer[1]}")
        elif hidden:
            fold(cell, "hide-input", "the code")
        elif is_heading_of_module(cell.source):
            owner = f" of the module {exported[1]}" if exported and exported[1] else ""
            fold(cell, "hide-cell", f"the imports{owner}")
        elif exported:
            cell.metadata["tags"] = ["exported"]
    notebook.cells = [cell for cell in notebook.cells if cell.source.strip()]
    notebook.metadata["language_info"] = {"name": "python", "pygments_lexer": "python3"}
    (target := SOURCE / path.relative_to(ROOT)).parent.mkdir(
        parents=True, exist_ok=True
    )
    nbformat.write(notebook, target)


def contents() -> str:
    folders = sorted((ROOT / "nbs").glob("[0-9]_*"))
    trees = {}
    for title, folder in zip(PARTS, folders, strict=True):
        trees[title] = [
            f"nbs/{folder.name}/{path.stem}" for path in sorted(folder.glob("*.ipynb"))
        ]
    trees["Manual"] = [*(f"docs/{page}" for page in MANUAL), "signatures"]
    trees["About the book"] = [f"docs/{page}" for page in ABOUT]
    return "".join(
        f"\n```{{toctree}}\n:hidden:\n:caption: {title}\n\n"
        + "\n".join(pages)
        + "\n```\n"
        for title, pages in trees.items()
    )


def main() -> int:
    shutil.rmtree(SOURCE.parent, ignore_errors=True)
    shutil.copytree(ROOT / "docs", SOURCE / "docs")
    for path in (ROOT / "nbs").glob("*/*.ipynb"):
        copy_chapter(path)
    (SOURCE / "static").mkdir()
    front = (ROOT / "README.md").read_text(encoding="utf-8") + contents()
    for name, text in {
        "index.md": front,
        "conf.py": CONFIGURATION,
        "static/book.css": STYLE,
        "signatures.rst": REFERENCE,
    }.items():
        (SOURCE / name).write_text(text, encoding="utf-8")
    return build_main(
        ["-q", "-W", "--keep-going", "-b", "html", str(SOURCE), str(HTML)]
    )


if __name__ == "__main__":
    sys.exit(main())
