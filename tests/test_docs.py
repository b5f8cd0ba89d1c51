"""The manual's code runs, its links resolve, and its API reference is complete."""

import json
import pkgutil
import random
import re
import runpy
from contextlib import contextmanager
from pathlib import Path
from urllib.parse import unquote, urlsplit

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyro
import pytest
import torch

import pyro_wsgplvm as ws

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("tutorials/*.ipynb"))
LINKING = [*PAGES, *NOTEBOOKS, ROOT / "tutorials/README.md", ROOT / "data/README.md"]
FENCED = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def name_of(path):
    return path.relative_to(ROOT).as_posix()


def cells_of(notebook):
    return json.loads(notebook.read_text(encoding="utf-8"))["cells"]


def markdown_of(path):
    if path.suffix == ".ipynb":
        return "\n\n".join("".join(c["source"]) for c in cells_of(path) if c["cell_type"] == "markdown")
    return path.read_text(encoding="utf-8")


def python_blocks(page):
    """Each is padded with blank lines, so that a traceback gives its line in the page."""
    text = markdown_of(page)
    return [
        "\n" * text.count("\n", 0, block.start(3)) + re.sub(f"(?m)^{block[1]}", "", block[3])
        for block in FENCED.finditer(text)
        if block[2] == "python"
    ]


@contextmanager
def global_state_restored():
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    backend = matplotlib.get_backend()
    try:
        with torch.random.fork_rng(devices=[]), pyro.get_param_store().scope(), matplotlib.rc_context():
            plt.switch_backend("agg")
            pyro.set_rng_seed(0)
            yield
    finally:
        plt.close("all")
        plt.switch_backend(backend)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def run_page(page):
    namespace = {"__name__": "__main__"}
    with global_state_restored():
        for block in python_blocks(page):
            exec(compile(block, str(page), "exec"), namespace)
    return namespace


def anchors_of(page):
    headings = re.findall(r"(?m)^#+ (.+)$", FENCED.sub("", markdown_of(page)))
    return {re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings}


def broken_links(page):
    text = re.sub(r"`[^`\n]*`", "", FENCED.sub("", markdown_of(page)))
    patterns = (r"\]\(([^)\s]+)", r"(?m)^\[[^]^]+\]: +(\S+)", r'(?:src|href)="([^"]+)"')
    links = [link for pattern in patterns for link in re.findall(pattern, text)]
    return [link for link in links if not resolves(page, urlsplit(link))]


def resolves(page, link):
    if link.scheme or link.netloc:
        return True
    target = page.parent / unquote(link.path) if link.path else page
    has_headings = target.suffix in {".md", ".ipynb"}
    return target.exists() and not (
        link.fragment and has_headings and link.fragment not in anchors_of(target)
    )


@pytest.mark.parametrize("page", [page for page in PAGES if python_blocks(page)], ids=name_of)
@pytest.mark.slow
def test_the_code_of_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    assert set(run_page(page)) > {"__name__", "__builtins__"}


def test_blocks_share_a_namespace_and_an_error_gives_its_line(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("```python\nx = 0\n```\n```sh\nnot python\n```\n- item\n  ```python\n  1 / x\n  ```\n")
    with pytest.raises(ZeroDivisionError) as caught:
        run_page(page)
    assert caught.traceback[-1].lineno + 1 == 9


def test_a_page_leaves_the_store_and_the_random_state_alone(tmp_path):
    def state():
        position = np.random.get_state()[1:3]  # noqa: NPY002
        streams = random.getstate(), position[0].tolist(), position[1], torch.get_rng_state().tolist()
        return set(pyro.get_param_store().keys()), streams

    page = tmp_path / "page.md"
    page.write_text(
        "```python\nimport pyro, torch\npyro.set_rng_seed(7)\npyro.param('p', torch.rand(1))\n```"
    )
    before = state()
    run_page(page)
    assert state() == before


@pytest.mark.parametrize("page", LINKING, ids=name_of)
def test_relative_links_resolve(page):
    assert broken_links(page) == []


def test_a_missing_file_or_heading_is_a_broken_link(tmp_path):
    page = tmp_path / "page.md"
    page.write_text("# A `b`\n[1](#a-b) [2](page.md#c) ![3](gone.png) [4](https://example.org) `x[5](y)`")
    assert broken_links(page) == ["page.md#c", "gone.png"]


def api_entries():
    """Each dotted name that the API page documents, with any members that it lists."""
    entries = re.findall(r"(?m)^::: (\S+)((?:\n +.*)*)", markdown_of(ROOT / "docs/api.md"))
    return {
        name: re.findall(r"\w+", "".join(re.findall(r" members: \[(.*)\]", rest))) for name, rest in entries
    }


def test_the_api_page_has_every_public_name_and_no_other():
    assert set(api_entries()) == {f"pyro_wsgplvm.{name}" for name in ws.__all__}


def test_every_name_on_the_api_page_imports_as_it_says_and_has_a_docstring():
    for name, members in api_entries().items():
        documented = pkgutil.resolve_name(name)
        for member in members or getattr(documented, "__all__", ()):
            assert getattr(documented, member).__doc__, f"{name}.{member}"
        assert documented.__doc__, name


@pytest.mark.parametrize(
    "old_path",
    [
        "inference.objective.FitError",
        "inference.comparison.Comparison",
        "inference.new_rows.NewRows",
        "tables.Table",
        "tables.TableError",
    ],
)
def test_what_the_first_release_documented_without_exporting_imports_from_where_it_was(old_path):
    assert pkgutil.resolve_name(f"pyro_wsgplvm.{old_path}") is getattr(ws, old_path.rsplit(".")[-1])


def test_the_site_moves_links_and_typesets_maths():
    pytest.importorskip("mkdocs")
    hooks = runpy.run_path(str(ROOT / "docs/site_hooks.py"))
    links = "[1](../docs/pyro.md#a) [2](2_toy_example.ipynb) [3](../README.md) [4](https://example.org/a.md)"
    moved = "[1](../pyro.md#a) [2](2_toy_example.md) [3](../overview.md) [4](https://example.org/a.md)"
    assert hooks["relinked"](links, "tutorials/README.md") == moved
    typeset = hooks["on_page_content"](r'<div class="arithmatex">\[a^2 &lt; b\]</div>')
    assert typeset.startswith("<math") and 'display="block"' in typeset and "<msup>" in typeset


@pytest.mark.parametrize("notebook", NOTEBOOKS, ids=name_of)
def test_a_tutorial_is_listed_and_reads_without_being_run(notebook):
    code = [cell for cell in cells_of(notebook) if cell["cell_type"] == "code"]
    outputs = [output for cell in code for output in cell["outputs"]]
    assert [cell["execution_count"] for cell in code] == list(range(1, len(code) + 1))
    assert any("image/png" in output.get("data", ()) for output in outputs)
    assert not [o for o in outputs if o["output_type"] == "error" or o.get("name") == "stderr"]
    assert f"({notebook.name})" in markdown_of(ROOT / "tutorials/README.md")
