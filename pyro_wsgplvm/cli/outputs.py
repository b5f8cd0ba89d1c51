"""Write results whole or not at all, never over earlier ones unasked, and never lose a finished run."""

import errno
import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import count
from pathlib import Path

from pyro_wsgplvm.cli.console import Refusal, progress


class _InUse(Exception):
    """Another program holds a file, as Excel does on Windows and on shared drives."""

    def __init__(self, path: Path, cause: OSError) -> None:
        self.path = path
        self.cause = cause


class Outputs:
    """The files that a command will write, all in one folder. Making one checks them, before any slow work.

    Args:
        paths: The files.
        force: Whether existing ones may be replaced.
        inputs: The files and folders that the command reads, which are never replaced.
        inseparable: Whether the files must keep one stem, as an ENVI header and its data must.

    Attributes:
        paths: Where the files are. Once they are written, one may have another name than was asked for.
        inputs: Those that were given.
    """

    def __init__(
        self,
        paths: Sequence[Path],
        force: bool,
        inputs: Sequence[Path | None] = (),
        *,
        inseparable: bool = False,
    ) -> None:
        self.paths = list(paths)
        self.inputs = [given for given in inputs if given is not None and given.exists()]
        self._folder = paths[0].parent
        self._force = force
        self._inseparable = inseparable
        self._check_folder()
        for path in filter(Path.exists, self.paths):
            self._check_existing(path)

    def _check_folder(self) -> None:
        nearest = next(folder for folder in (self._folder, *self._folder.parents) if folder.exists())
        if not nearest.is_dir():
            raise Refusal(f"{nearest} is a file, where a folder is needed. Choose another --out.")
        if not os.access(nearest, os.W_OK):
            raise Refusal(f"You may not write in {nearest}. Choose another --out.")

    def _check_existing(self, path: Path) -> None:
        if not path.is_file():
            raise Refusal(f"{path} is a folder or a device, where a file is needed. Choose another --out.")
        if any(map(path.samefile, self.inputs)):
            raise Refusal(f"{path} is an input of this command. Choose another --out.")
        if any(map(self._folder.samefile, self.inputs)):
            raise Refusal(f"{path} is an input, since it lies among the scans. Choose another --out.")
        if not self._force:
            raise Refusal(f"{path} already exists. Add --force to replace it, or choose another --out.")

    @contextmanager
    def drafts(self) -> Iterator[list[Path]]:
        """Give a draft to write for each file. They take their places only when all have been written."""
        made = [folder for folder in (self._folder, *self._folder.parents) if not folder.exists()]
        self._folder.mkdir(parents=True, exist_ok=True)
        try:
            with tempfile.TemporaryDirectory(prefix=".draft-", dir=self._folder) as scratch:
                drafts = [Path(scratch, path.name) for path in self.paths]
                yield drafts
                self._put_in_place(drafts)
        except BaseException:
            with suppress(OSError):
                for folder in made:
                    folder.rmdir()
            raise

    def _put_in_place(self, drafts: list[Path]) -> None:
        """Move the drafts to their places, or beside any that cannot be taken."""
        wanted = list(self.paths)
        taken = [path for path in wanted if path.exists() and not (self._force and path.is_file())]
        if taken:  # another run finished meanwhile, and its files should not be mixed with ours
            self._step_aside(wanted, f"{taken[0]} appeared during this run")
        while True:
            try:
                _swap(drafts, self.paths)
                return
            except _InUse as locked:
                if locked.path not in wanted:  # a new name fails too, so the folder is at fault
                    raise locked.cause from None
                reason = f"{locked.path} could not be replaced, perhaps because another program has it open"
                self._step_aside(wanted if self._inseparable else [locked.path], reason)

    def _step_aside(self, paths: list[Path], reason: str) -> None:
        """Give these paths the first number that frees them all, as in weights-2.csv."""
        for number in count(2):
            renamed = {path: path.with_stem(f"{path.stem}-{number}") for path in paths}
            if not any(map(os.path.lexists, renamed.values())):
                break
        self.paths = [renamed.get(path, path) for path in self.paths]
        names = ", ".join(path.name for path in renamed.values())
        progress(f"Warning: {reason}. It is left as it was, and the new results go to {names}.")


def _swap(drafts: list[Path], targets: list[Path]) -> None:
    """Move each draft to its target. If one move fails, undo them all."""
    done: list[tuple[Path, Path]] = []
    try:
        for draft, target in zip(drafts, targets, strict=True):
            if target.exists():  # results hold the laboratory's data, so they must not become more readable
                shutil.copymode(target, draft)
            moves = [(target, draft.with_name(f"{draft.name}.old"))] if target.exists() else []
            for source, destination in [*moves, (draft, target)]:
                source.replace(destination)
                done.append((source, destination))
    except BaseException as error:
        for source, destination in reversed(done):
            destination.replace(source)
        if isinstance(error, PermissionError) or (isinstance(error, OSError) and error.errno == errno.EBUSY):
            raise _InUse(target, error) from error
        raise
