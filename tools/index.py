"""Rewrite docs/index_of_terms.md, and the "Cited in" lines of docs/bibliography.md.

python tools/index.py

A term is a few words in bold within a sentence, or the name of a theorem. A work is
cited where a Sources section matches the pattern in the comment after its entry.
"""

import itertools
import re
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
INDEX = ROOT / "docs" / "index_of_terms.md"
BIBLIOGRAPHY = ROOT / "docs" / "bibliography.md"
OPENING = """# Index of terms

Each term leads to the sections that define it, where it stands in bold. Some words \
have several meanings, which the sections' titles tell apart. Symbols are in \
[Notation](notation.md).

<!-- Written by tools/index.py. -->
"""
FENCE = re.compile(r"^```.*?^```", re.MULTILINE | re.DOTALL)
BOLD = re.compile(r"`[^`]*`|(^|^[-\d.]+ )?\*\*(.+?)\*\*", re.MULTILINE)
THEOREM = re.compile(r"[A-Z][a-z]+ [A-D\d.]+ \((?:the )?(.+)\)\.")
ENTRY = re.compile(r"^(- .*<!-- (.+) -->)(?:\n  Cited in .*)?$", re.MULTILINE)
TITLE = re.compile(r"(?<![*\w])\*([A-Z][^*$]* [^*$]* [^*$]*)\*")
MOST_WORDS = 3  # more are a rule, and no term
EMPHASIS = {
    "J",
    "as written",
    "distance times curvature",
    "four times",
    "no proof",
    "really leaves",
}


class Section(NamedTuple):
    """The prose under one heading, with a paragraph on each line."""

    notebook: str  # its address, from docs/
    number: str  # of the chapter or appendix
    heading: str
    prose: str


def sections(depth: int = 2) -> Iterator[Section]:
    """All notebooks in reading order, cut at the headings down to this depth."""
    for path in sorted((ROOT / "nbs").glob("*/*.md")):
        text = FENCE.sub("", path.read_text(encoding="utf-8"))
        notebook = f"../nbs/{path.parent.name}/{path.stem}.ipynb"
        number = text.split()[1].rstrip(".")
        for part in re.split(rf"^#{{1,{depth}}} ", text, flags=re.MULTILINE)[1:]:
            heading, _, prose = part.partition("\n")
            prose = re.sub(r"(?<=\S)\n(?!\n|[-\d.]+ ) *", " ", prose)
            yield Section(notebook, number, heading, prose)


def terms(prose: str) -> Iterator[str]:
    for found in BOLD.finditer(prose):
        begins_paragraph = found[1] is not None
        words = found[2]
        if words is None or words in EMPHASIS:
            continue
        if theorem := THEOREM.fullmatch(words):
            yield theorem[1]
        elif not begins_paragraph and words[-1] not in ".,:":
            if len(letters(words).split()) <= MOST_WORDS:
                yield words


def letters(term: str) -> str:
    """What a term is sorted by."""
    return re.sub(r"\$.*?\$|`", "", term).strip(" -").casefold() or term


def link(section: Section) -> str:
    label = section.heading
    if not label.startswith(section.number):
        label = f"{section.number}, {label}"
    if "$" in label:  # Sphinx and GitHub make different anchors of a formula
        return f"[{label}]({section.notebook})"
    anchor = re.sub(r"[^\w -]", "", section.heading.lower()).replace(" ", "-")
    return f"[{label}]({section.notebook}#{anchor})"


def index() -> str:
    found = [(term, link(s)) for s in sections() for term in terms(s.prose)]
    known = {term for term, _ in found}
    places = defaultdict[str, list[str]](list)
    for term, place in found:
        singular = term.removesuffix("s")
        entry = places[singular if singular in known else term]
        if place not in entry:
            entry.append(place)
    lines = [OPENING]
    ordered = sorted(places, key=letters)
    for initial, group in itertools.groupby(ordered, lambda term: letters(term)[0]):
        lines.append(f"## {initial.upper()}\n")
        lines += [f"- **{term}**: {'; '.join(places[term])}" for term in group]
        lines.append("")
    return "\n".join(lines)


def sources() -> list[Section]:
    return [s for s in sections(depth=3) if s.heading.endswith("Sources")]


def bibliography() -> str:
    all_sources = sources()

    def with_citations(entry: re.Match[str]) -> str:
        citing = [s for s in all_sources if re.search(entry[2], s.prose)]
        links = dict.fromkeys(f"[{s.number}]({s.notebook})" for s in citing)
        return f"{entry[1]}\n  Cited in {', '.join(links)}." if links else entry[1]

    return ENTRY.sub(with_citations, BIBLIOGRAPHY.read_text(encoding="utf-8"))


def faults() -> list[str]:
    """Titles that the bibliography lacks, and entries that no notebook cites."""
    page = bibliography()
    missing = [
        f"{section.number} cites a work that the bibliography lacks: {title}"
        for section in sources()
        for title in TITLE.findall(section.prose)
        if title.casefold() not in page.casefold()
    ]
    unused = [
        f"no Sources section matches the bibliography's pattern {entry[2]}"
        for entry in ENTRY.finditer(page)
        if entry[0] == entry[1]
    ]
    return missing + unused


if __name__ == "__main__":
    INDEX.write_text(index(), encoding="utf-8")
    BIBLIOGRAPHY.write_text(bibliography(), encoding="utf-8")
    sys.exit("\n".join(faults()) or None)
