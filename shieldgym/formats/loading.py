"""Opening a shield file of any known format."""

from shieldgym.errors import ShieldGymError
from shieldgym.formats import native
from shieldgym.runtime.files import PathLike, decode_text, parse_json, read_bytes
from shieldgym.shields.base import Shield


def load(path: PathLike) -> Shield:
    """Read a shield file."""
    document = parse_json(decode_text(read_bytes(path), path), path)
    if not native.is_native(document):
        raise ShieldGymError(f"{path} is not a shield file.")
    try:
        return native.from_document(document)
    except ShieldGymError as error:
        raise ShieldGymError(f"Cannot load {path}: {error}") from None


def as_shield(shield: Shield | PathLike) -> Shield:
    """Take a shield or its path."""
    return shield if isinstance(shield, Shield) else load(shield)
