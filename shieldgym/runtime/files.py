"""Reading and writing files: the one place that decodes text and replaces a file atomically."""

import codecs
import contextlib
import json
import os
import secrets
import shutil
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from shieldgym.errors import ShieldGymError, quoted

PathLike = str | os.PathLike[str]

MAX_FILE_BYTES = 256 * 2**20
_CHUNK_BYTES = 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_bytes(path: PathLike) -> bytes:
    """Read a whole file, refusing one that is empty or past the size limit."""
    try:
        with open(Path(path).expanduser(), "rb") as file:
            size, chunks = os.fstat(file.fileno()).st_size, []
            # A pipe has no size, so count what arrives too.
            while size <= MAX_FILE_BYTES and (chunk := file.read(_CHUNK_BYTES)):
                chunks.append(chunk)
                size = max(size, len(chunks) * _CHUNK_BYTES)
    except (OSError, ValueError) as error:
        reason = getattr(error, "strerror", None) or error
        raise ShieldGymError(f"Cannot read {path}: {reason}. Check the path.") from None
    if size > MAX_FILE_BYTES:
        raise ShieldGymError(
            f"{path} is larger than the limit of {MAX_FILE_BYTES >> 20} MiB. Check that it is the "
            "right file."
        )
    if not chunks:
        raise ShieldGymError(f"{path} is empty. Write or copy it again.")
    return b"".join(chunks)


def decode_text(data: bytes, source: object) -> str:
    """Decode UTF-8, UTF-16 or UTF-32, with or without a byte-order mark."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    try:
        return data.decode(encoding or json.detect_encoding(data))
    except UnicodeDecodeError as error:
        raise ShieldGymError(
            f"{source} is not text in UTF-8 or UTF-16 (see byte {error.start}). "
            "Check that it is the right file, and save it as UTF-8."
        ) from None


def parse_json(text: str, source: object) -> Any:
    """Parse JSON, refusing a repeated key, since either of its values could be the meant one."""

    def unique(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for key, value in pairs:
            if key in found:
                raise ShieldGymError(f"{source} has the key {quoted(key)} twice. Remove one.")
            found[key] = value
        return found

    try:
        return json.loads(text, object_pairs_hook=unique)
    except json.JSONDecodeError as error:
        cut = error.pos >= len(text.rstrip()) or error.msg.startswith("Unterminated")
        cause = "it ends early, as if truncated" if cut else f"{error.msg}, line {error.lineno}"
        raise ShieldGymError(
            f"{source} is not valid JSON: {cause}. Copy or write it again."
        ) from None
    except RecursionError:
        raise ShieldGymError(f"{source} is nested too deeply to read.") from None
    except ValueError:
        raise ShieldGymError(f"{source} holds a number with too many digits.") from None


def check_writable(path: PathLike) -> None:
    """Fail now, before any long work, if ``path`` could not be written afterwards."""
    target = Path(path).expanduser()
    try:
        if target.is_dir():
            raise ShieldGymError(f"Cannot write {path}: it is a folder. Give a file name.")
        if not target.resolve().parent.is_dir():
            raise ShieldGymError(
                f"Cannot write {path}: the folder {target.parent} does not exist. Create it first."
            )
        if not _is_device(target):
            tempfile.TemporaryFile(dir=target.resolve().parent).close()
    except OSError as error:
        raise ShieldGymError(
            f"Cannot write {path}: {error.strerror}. Choose another path."
        ) from None


def _is_device(target: Path) -> bool:
    return target.exists() and not target.is_file()


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[BinaryIO]:
    """Open a file that takes the place of ``path`` only once it is whole and on disk."""
    check_writable(path)
    target = Path(path).expanduser()
    draft = target.resolve().with_name(f".{target.name[:50]}.{secrets.token_hex(4)}.tmp")
    try:
        if _is_device(target):  # A pipe or a device is written to, never replaced.
            with open(target, "wb") as file:
                yield file
            return
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        os.replace(draft, target.resolve())
    except OSError as error:
        raise ShieldGymError(
            f"Cannot write {path}: {error.strerror or error}. Any earlier file is unchanged; "
            "free some space or choose another path."
        ) from None
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


def write_text(path: PathLike, text: str) -> None:
    """Write UTF-8 text atomically."""
    with replacing(path) as file:
        file.write(text.encode())
