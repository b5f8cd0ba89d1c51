"""Write results whole or not at all, and never over earlier ones unasked."""

import os
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from pyro_wsgplvm.cli.console import Refusal


class Outputs:
    """The files that a command will write. Making one checks them, before any slow work."""

    def __init__(
        self, folder: Path, names: Sequence[str], force: bool, inputs: Sequence[Path | None] = ()
    ) -> None:
        self.folder, self.paths, self._force = folder, [folder / name for name in names], force
        self._inputs = [path for path in inputs if path is not None and path.exists()]
        self._check()

    def _check(self) -> None:
        nearest = next(folder for folder in (self.folder, *self.folder.parents) if folder.exists())
        if not nearest.is_dir():
            raise Refusal(f"{nearest} is a file, where a folder is needed. Choose another --out.")
        if not os.access(nearest, os.W_OK):
            raise Refusal(f"You may not write in {nearest}. Choose another --out.")
        existing = [path for path in self.paths if path.exists()]
        for path in existing:
            if not path.is_file():
                raise Refusal(
                    f"{path} is a folder or a device, where a file is needed. Choose another --out."
                )
            if any(map(path.samefile, self._inputs)):
                raise Refusal(f"{path} is an input of this command. Choose another --out.")
        if existing and not self._force:
            raise Refusal(
                f"{existing[0]} already exists. Add --force to replace it, or choose another --out."
            )

    @contextmanager
    def drafts(self) -> Iterator[list[Path]]:
        """A draft for each file. They take their places only when all have been written."""
        made = [folder for folder in (self.folder, *self.folder.parents) if not folder.exists()]
        self.folder.mkdir(parents=True, exist_ok=True)
        try:
            with tempfile.TemporaryDirectory(prefix=".draft-", dir=self.folder) as scratch:
                drafts = [Path(scratch, path.name) for path in self.paths]
                yield drafts
                self._check()  # another run may have finished meanwhile
                self._swap(drafts)
        except BaseException:
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()
            raise

    def _swap(self, drafts: list[Path]) -> None:
        """Undo the moves if one fails, as it does on Windows while a spreadsheet has the file open."""
        aside = [
            (path, draft.with_name(f"{draft.name}.old"))
            for path, draft in zip(self.paths, drafts, strict=True)
            if path.exists()
        ]
        done = []
        try:
            for source, target in [*aside, *zip(drafts, self.paths, strict=True)]:
                source.replace(target)
                done.append((source, target))
        except BaseException:
            for source, target in reversed(done):
                target.replace(source)
            raise
