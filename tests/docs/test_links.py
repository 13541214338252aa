"""Every link, anchor and picture of the manual, and every path that a page or the source names."""

import re
from collections import Counter
from functools import cache
from urllib.parse import unquote, urlsplit

from markdown_it import MarkdownIt

from tests.support.processes import ROOT

DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.rglob("*.md"))]


@cache
def tokens(page):
    return MarkdownIt().enable("table").parse(page.read_text())


def anchors(page):
    """As GitHub makes them from headings."""
    seen = Counter()
    for i, token in enumerate(tokens(page)):
        if token.type == "heading_open":
            text = "".join(part.content for part in tokens(page)[i + 1].children)
            slug = re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-")
            yield f"{slug}-{seen[slug]}" if seen[slug] else slug
            seen[slug] += 1


def links(page):
    """The file and anchor of each link or picture within the repository."""
    for part in (part for token in tokens(page) for part in token.children or ()):
        if part.type in ("link_open", "image"):
            url = urlsplit(part.attrGet("href") or part.attrGet("src"))
            if not url.scheme:
                file = page.parent / unquote(url.path) if url.path else page
                yield file.resolve(), unquote(url.fragment)


def broken(page):
    return [
        (file.name, anchor)
        for file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]


def test_links_anchors_and_pictures_resolve():
    assert {str(page): found for page in PAGES if (found := broken(page))} == {}


def test_a_missing_page_anchor_or_picture_is_found(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`, c\n[1](#a-b-c) [2](page.md#d) [3](gone.md) ![4](gone.png)")
    assert broken(page) == [("page.md", "d"), ("gone.md", ""), ("gone.png", "")]


def test_the_index_lists_every_page_and_every_picture_is_shown():
    listed = {file for file, _ in links(DOCS / "README.md")}
    assert set(DOCS.rglob("*.md")) - listed == {DOCS / "README.md"}
    assert set(DOCS.glob("images/*")) <= {file for page in PAGES for file, _ in links(page)}


def test_the_source_files_that_pages_name_exist():
    pattern = r"`((?:app|tests|equipoise|migrations|examples|docs)/[\w./-]*)`"
    named = {name for page in PAGES for name in re.findall(pattern, page.read_text())}
    assert len(named) > 20
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_pages_that_the_source_names_exist():
    sources = [ROOT / "docker-compose.yml", *ROOT.glob("app/**/*.py"), *ROOT.glob("tests/**/*.py")]
    named = {name for file in sources for name in re.findall(r"docs/[\w/-]+\.md", file.read_text())}
    assert named
    assert [name for name in named if not (ROOT / name).exists()] == []
