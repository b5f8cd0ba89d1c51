"""Execute the tutorials, each in an empty temporary folder, and fail if any cell does.

python tutorials/run.py [--update] [NOTEBOOK ...]
"""

import argparse
import base64
import io
import sys
import tempfile
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image

CELL_SECONDS = 900


def execute(path: Path) -> NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        client = NotebookClient(notebook, timeout=CELL_SECONDS, record_timing=False, coalesce_streams=True)
        return client.execute(cwd=folder)


def tidy(notebook: NotebookNode) -> None:
    """Shrink the pictures, and move warnings, which name local paths, to our own standard error."""
    notebook.metadata.language_info = {"name": "python"}
    for cell in notebook.cells:
        for output in list(cell.get("outputs", ())):
            if output.get("name") == "stderr":
                sys.stderr.write(output.text)
                cell.outputs.remove(output)
            elif "image/png" in output.get("data", ()):
                output.data["image/png"] = with_palette(output.data["image/png"])


def with_palette(png: str) -> str:
    picture, smaller = Image.open(io.BytesIO(base64.b64decode(png))), io.BytesIO()
    picture.convert("RGB").quantize(256, Image.Quantize.MAXCOVERAGE).save(smaller, "png", optimize=True)
    return base64.b64encode(smaller.getvalue()).decode()


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--update", action="store_true", help="write the new outputs into the notebooks")
    options = parser.parse_args()
    failures = 0
    for path in options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb")):
        try:
            notebook = execute(path)
        except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
            print(f"{path.name}: failed\n{error}", file=sys.stderr)
            failures += 1
            continue
        tidy(notebook)
        if options.update:
            nbformat.write(notebook, path)
        print(f"{path.name}: {'updated' if options.update else 'ok'}", flush=True)
    return 1 if failures else 0


if __name__ == "__main__":
    sys.exit(main())
