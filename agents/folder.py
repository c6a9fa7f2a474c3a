"""The run folder: where it is, what it holds, and how far its training has come."""

import itertools
import json
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, field, fields
from pathlib import Path
from typing import Any, TypeVar

from shieldgym.agents.config import Config
from shieldgym.errors import ShieldGymError
from shieldgym.runtime.files import (
    PathLike,
    check_writable,
    decode_text,
    parse_json,
    read_bytes,
    write_text,
)
from shieldgym.shields.formats import fields as typed_json

RUNS = Path("runs")
CONFIG, RECORD, SHIELD = "config.json", "progress.json", "shield.json"
BEST, LAST, TABLE, REPLAY = "agent.zip", "last.zip", "agent.npz", "replay.npz"

T = TypeVar("T")
_LATER = {"replaced_actions": 0}
"""The fields of a checkpoint that releases 1 and 2 did not write."""


@dataclass(frozen=True)
class Checkpoint:
    """One validation. Its fields are the columns of curve.csv."""

    step: int
    seconds: float
    cost: float
    cost_margin: float
    """Half the width of the cost's 99% interval."""
    unsafe_runs: int
    episodes: int
    """Training episodes so far."""
    unsafe_episodes: int
    replaced_actions: int = 0


@dataclass
class Record:
    """The content of progress.json."""

    steps: int = 0
    finished: bool = False
    episodes: int = 0
    unsafe_episodes: int = 0
    replaced_actions: int = 0
    seconds: float = 0.0
    cpu_seconds: float = 0.0
    best: int = 0
    """The index of the checkpoint that is the stored agent."""
    checkpoints: list[Checkpoint] = field(default_factory=list)

    @classmethod
    def from_document(cls, document: Any) -> "Record":
        rows = typed_json.items(document, "checkpoints", dict)
        checkpoints = [Checkpoint(**_numbers(Checkpoint, _LATER | row)) for row in rows]
        record = cls(**_numbers(cls, document), checkpoints=checkpoints)
        if not 0 <= record.best < len(checkpoints):
            raise ShieldGymError(f"'best' is {record.best}, which is not one of the checkpoints.")
        return record


def create(out: PathLike | None, label: str) -> Path:
    """Make the folder of a new run: ``out``, if it holds nothing yet, or runs/LABEL-NUMBER."""
    try:
        folder = _numbered(label) if out is None else Path(out).expanduser()
        if folder.is_file():
            raise ShieldGymError(f"{folder} is a file. Give a folder for the run.")
        folder.mkdir(parents=True, exist_ok=True)
        if any(folder.iterdir()):
            resume = "Go on with --resume, or choose" if (folder / CONFIG).exists() else "Choose"
            raise ShieldGymError(
                f"{folder} is not empty, and is left as it is. {resume} another folder."
            )
    except OSError as error:
        raise ShieldGymError(
            f"Cannot write {out or RUNS}: {error.strerror}. Choose another folder (--out)."
        ) from None
    check_writable(folder / CONFIG)
    return folder


def newest(env_label: str, algo: str | None) -> Path:
    """The default folder that was last trained in, for this environment and algorithm."""
    pattern = re.compile(rf"{re.escape(env_label)}-{algo or '[a-z]+'}-\d+")
    found = [
        path.parent for path in RUNS.glob(f"*/{CONFIG}") if pattern.fullmatch(path.parent.name)
    ]
    if not found:
        raise ShieldGymError(
            f"There is no run of {env_label} in {RUNS}/ to resume. Name its folder with --out."
        )
    return max(found, key=lambda folder: folder.stat().st_mtime_ns)


def read_config(folder: Path) -> Config:
    if not (folder / CONFIG).is_file():
        cause = f"has no {CONFIG}" if folder.is_dir() else "is not a folder"
        raise ShieldGymError(f"{folder} {cause}. Give a run folder that `train` wrote.")
    return _read(folder / CONFIG, Config.from_document)


def read_record(folder: Path) -> Record:
    """A run that was killed before its first checkpoint has an empty record."""
    return _read(folder / RECORD, Record.from_document) if (folder / RECORD).exists() else Record()


def write_config(folder: Path, config: Config) -> None:
    write_text(folder / CONFIG, json.dumps(config.to_document(), indent=1) + "\n")


def write_record(folder: Path, record: Record) -> None:
    write_text(folder / RECORD, json.dumps(asdict(record), indent=1) + "\n")


def _read(path: Path, convert: Callable[[Any], T]) -> T:
    document = parse_json(decode_text(read_bytes(path), path), path)
    try:
        return convert(document)
    except ShieldGymError as error:
        raise ShieldGymError(f"Cannot load {path}: {error}") from None


def _numbers(kind: Any, record: Any) -> dict[str, Any]:
    plain: Any = [entry for entry in fields(kind) if entry.type in (int, float, bool)]
    return {entry.name: typed_json.field(record, entry.name, entry.type) for entry in plain}


def _numbered(label: str) -> Path:
    RUNS.mkdir(exist_ok=True)
    for number in itertools.count(1):
        try:
            # mkdir fails if it exists, so two runs that start together never share a folder.
            (folder := RUNS / f"{label}-{number}").mkdir()
            break
        except FileExistsError:
            continue
    return folder
