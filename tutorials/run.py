"""Execute the tutorials, each in an empty temporary folder, and fail if any cell does.

python tutorials/run.py [--update] [--jobs N] [NOTEBOOK ...]
"""

import argparse
import base64
import io
import os
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import nbformat
from nbclient import NotebookClient
from nbclient.exceptions import CellExecutionError, CellTimeoutError, DeadKernelError
from nbformat import NotebookNode
from PIL import Image
from traitlets.config import Config

CELL_SECONDS = 900


def execute(path: Path) -> NotebookNode:
    notebook = nbformat.read(path, as_version=4)
    with tempfile.TemporaryDirectory() as folder:
        # Kernels that start at the same time could pick the same TCP port.
        sockets = {"transport": "ipc", "ip": f"{folder}/kernel"} if os.name == "posix" else {}
        client = NotebookClient(
            notebook,
            timeout=CELL_SECONDS,
            record_timing=False,
            coalesce_streams=True,
            config=Config(KernelManager=sockets),
        )
        return client.execute(cwd=folder, env=environment())


def environment() -> dict[str, str]:
    """One thread a notebook, and no other plotting backend than the one that stores the pictures."""
    inherited = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    return {"OMP_NUM_THREADS": "1"} | inherited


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


def run(path: Path, update: bool) -> bool:
    """Execute one notebook, say how that went, and return whether it succeeded."""
    try:
        notebook = execute(path)
    except (CellExecutionError, CellTimeoutError, DeadKernelError) as error:
        print(f"{path.name}: failed\n{error}", file=sys.stderr)
        return False
    tidy(notebook)
    if update:
        nbformat.write(notebook, path)
    print(f"{path.name}: {'updated' if update else 'ok'}", flush=True)
    return True


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("notebooks", nargs="*", type=Path, help="by default, all")
    parser.add_argument("--update", action="store_true", help="write the new outputs into the notebooks")
    parser.add_argument("--jobs", type=int, default=2, help="notebooks to run at once")
    options = parser.parse_args()
    paths = options.notebooks or sorted(Path(__file__).parent.glob("*.ipynb"))
    with ProcessPoolExecutor(options.jobs) as pool:
        succeeded = list(pool.map(run, paths, [options.update] * len(paths)))
    return 0 if all(succeeded) else 1


if __name__ == "__main__":
    sys.exit(main())
