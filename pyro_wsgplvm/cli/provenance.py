"""What a report must state to be signed: when it was made, by which command, and from which files."""

import hashlib
import shlex
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path

import click

from pyro_wsgplvm import __version__
from pyro_wsgplvm.cli.options import TYPED
from pyro_wsgplvm.cli.outputs import Outputs
from pyro_wsgplvm.tables import counted

IDENTIFIER_DIGITS = 12  # of the checksum: enough that no two of a laboratory's models share them


def checksum(path: Path) -> str:
    """Return a file's SHA-256, as ``sha256sum`` prints it."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def identifier(model_file: Path) -> str:
    """Name a model by its file's contents. The prefix keeps a spreadsheet from taking it for a number."""
    return f"ws-{checksum(model_file)[:IDENTIFIER_DIGITS]}"


def signature(outputs: Outputs) -> dict[str, str]:
    """Describe this run. Call it before any slow work, so that the checksums are those of what was read."""
    context = click.get_current_context()
    lines = {
        "Date": datetime.now().astimezone().isoformat(" ", "seconds"),
        "Version": f"pyro-wsgplvm {__version__}",
        "Command": shlex.join(["wsgplvm", str(context.info_name), *context.meta[TYPED]]),
    }
    for path in outputs.inputs:
        if path.is_dir():
            files = sorted(own for own in path.iterdir() if own.is_file() and not own.name.startswith("."))
            lines[f"SHA-256 of {path} ({counted(len(files), 'file')})"] = _of_listing(files)
        elif path.is_file():
            lines[f"SHA-256 of {path}"] = checksum(path)
    return lines


def _of_listing(files: Iterable[Path]) -> str:
    """Return what ``sha256sum * | sha256sum`` prints in their folder, in the C locale."""
    listing = "".join(f"{checksum(path)}  {path.name}\n" for path in files)
    return hashlib.sha256(listing.encode(errors="surrogateescape")).hexdigest()
