"""MkDocs hooks that add the tutorials and the READMEs to the site, and typeset its maths.

Pages link to each other by their paths in the repository, so that they read there too.
"""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

from latex2mathml.converter import convert
from mkdocs.structure.files import File, Files
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[1]
NOTEBOOKS = "tutorials/*.ipynb"
OTHER_SOURCES = ("README.md", "tutorials/README.md", "data/*")
RELATIVE_LINK = re.compile(r"(?<=\]\()(?![a-z]+:)[^)#\s]+(?=[)#])")
MATHS = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def site_path(source: str) -> str:
    """Return where a file of the repository lies in the site."""
    if source == "README.md":
        return "overview.md"  # MkDocs would take it for a second index
    return re.sub(r"\.ipynb$", ".md", source.removeprefix("docs/"))


def sources(*patterns: str) -> list[str]:
    """Return the repository's files that match, relative to its root."""
    return [path.relative_to(ROOT).as_posix() for pattern in patterns for path in sorted(ROOT.glob(pattern))]


def relinked(markdown: str, source: str) -> str:
    """Turn the links of a page from paths in the repository into paths in the site."""

    def moved(link: re.Match[str]) -> str:
        target = posixpath.normpath(posixpath.join(posixpath.dirname(source), link[0]))
        if not (ROOT / target).exists():
            return link[
                0
            ]  # a notebook's picture, code that looks like a link, or an error for MkDocs to name
        return posixpath.relpath(site_path(target), posixpath.dirname(site_path(source)) or ".")

    return RELATIVE_LINK.sub(moved, markdown)


def on_config(config: Any) -> None:
    """List the tutorials, and put any other page that the navigation lacks under Reference."""
    sections = {title: pages for entry in config.nav for title, pages in entry.items()}
    sections["Tutorials"] += map(site_path, sources(NOTEBOOKS))
    listed = {page for pages in sections.values() for page in ([pages] if isinstance(pages, str) else pages)}
    sections["Reference"] += [page for page in map(site_path, sources("docs/*.md")) if page not in listed]


def on_files(files: Files, config: Any) -> None:
    """Add what lies outside docs/. Notebooks appear with their stored outputs, and are not run."""
    for source in sources(*OTHER_SOURCES):
        files.append(File.generated(config, site_path(source), abs_src_path=str(ROOT / source)))
    for source in sources(NOTEBOOKS):
        pictures = {"output_files_dir": Path(source).stem}
        markdown, resources = MarkdownExporter().from_filename(str(ROOT / source), pictures)
        files.append(File.generated(config, site_path(source), content=markdown))
        for name, picture in resources["outputs"].items():
            files.append(File.generated(config, f"tutorials/{Path(name).as_posix()}", content=picture))


def on_page_markdown(markdown: str, page: Any, **_: Any) -> str:
    origins = {site_path(source): source for source in sources("docs/*.md", NOTEBOOKS, *OTHER_SOURCES)}
    return relinked(markdown, origins[page.file.src_uri])


def on_page_content(content: str, **_: Any) -> str:
    """Turn TeX into MathML, which browsers draw without a script."""

    def typeset(maths: re.Match[str]) -> str:
        return convert(html.unescape(maths[2]), display="block" if maths[1] == "div" else "inline")

    return MATHS.sub(typeset, content)
