"""A folder of finished tasks, from which an interrupted synthesis goes on."""

import json
import os
import zipfile
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import (
    PathLike,
    check_writable,
    decode_text,
    parse_json,
    read_bytes,
    replacing,
    write_text,
)


class OtherJob(ShieldGymError):
    """The folder holds the work of another job."""


class Checkpoint:
    """``job.json`` says what is being computed, and each ``part-N.npz`` is one finished piece."""

    def __init__(self, folder: PathLike, job: dict[str, Any]) -> None:
        if not isinstance(folder, str | os.PathLike):
            raise ShieldGymError(f"`checkpoint` must be a folder's path, not {folder!r}.")
        self._folder = Path(folder).expanduser()
        record = self._folder / "job.json"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise ShieldGymError(
                f"Cannot make the checkpoint folder {folder}: {error.strerror}. Choose another."
            ) from None
        check_writable(record)
        job = json.loads(json.dumps(job))
        if record.exists():
            stored = parse_json(decode_text(read_bytes(record), record), record)
            for key in job:
                if not isinstance(stored, dict) or stored.get(key) != job[key]:
                    raise self.of_another_job(f"it differs in its {key.replace('_', ' ')}")
        elif any(self._folder.glob("part-*.npz")):
            raise self.of_another_job("it has parts but no job.json")
        else:
            write_text(record, json.dumps(job, indent=2) + "\n")

    def of_another_job(self, reason: str) -> OtherJob:
        return OtherJob(
            f"The checkpoint {self._folder} is of another job: {reason}. "
            "Use a new folder, or delete this one."
        )

    def load(self, piece: int | str, names: Sequence[str]) -> list[Any] | None:
        """A piece's arrays. A missing or damaged one is None, and is simply computed again."""
        try:
            with open(self._path(piece), "rb") as file, np.load(file) as arrays:
                return [arrays[name] for name in names]
        except (OSError, ValueError, KeyError, EOFError, zipfile.BadZipFile):
            return None

    def save(self, piece: int | str, arrays: Mapping[str, Any]) -> None:
        with replacing(self._path(piece)) as file:
            np.savez(file, **arrays)

    def _path(self, piece: int | str) -> Path:
        return self._folder / f"part-{piece}.npz"
