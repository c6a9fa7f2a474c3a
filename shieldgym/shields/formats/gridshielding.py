"""GridShielding.jl's zip, which holds ``meta.json``, and an id for each cell in ``grid.npy``."""

import contextlib
import io
import json
import math
import re
import struct
import zipfile
import zlib
from collections.abc import Iterator
from typing import IO, Any, NamedTuple

import gymnasium
import numpy as np

from shieldgym.arrays import Ints
from shieldgym.errors import ShieldGymError, quoted
from shieldgym.runtime.files import PathLike, decode_text, parse_json, replacing
from shieldgym.shields.formats import foreign
from shieldgym.shields.formats.fields import field, items, typed
from shieldgym.shields.formats.native import MAX_UNPACKED_BYTES
from shieldgym.shields.grid import GridShield, label_type
from shieldgym.shields.provenance import Json, Provenance
from shieldgym.shields.spec import GridSpec
from shieldgym.spec.actions import Actions
from shieldgym.spec.grid import Axis, Grid
from shieldgym.spec.variables import Variable

TOOL = "GridShielding.jl"
MAX_META_BYTES = 2**26
_CHUNK_CELLS = 2**18
ROUNDING = 1e-6
"""Bounds that differ by less than this share of a cell are meant to be the same."""
_DAMAGE = (zipfile.BadZipFile, zlib.error, struct.error, EOFError, OSError, OverflowError)
_DAMAGE_OR_UNSUPPORTED = (*_DAMAGE, ValueError, RuntimeError)


class Description(NamedTuple):
    """All that a zip says, apart from its cells."""

    grid: Grid
    state: list[str]
    actions: Actions
    ids: foreign.IdMap
    outside: str | None


class _Layout(NamedTuple):
    dtype: np.dtype[Any]
    shape: tuple[int, ...]
    column_major: bool


def is_zip(data: bytes) -> bool:
    return data.startswith(b"PK")


def describe(data: bytes) -> Description:
    """Read a zip without unpacking its cells."""
    with _member(data, "meta.json", MAX_META_BYTES) as (file, size):
        meta = parse_json(decode_text(file.read(size), "meta.json"), "meta.json")
    with _member(data, "grid.npy", MAX_UNPACKED_BYTES) as (file, size):
        shape = _layout(file, size).shape
    ids = foreign.read_id_map(field(meta, "id_to_actionset", dict))
    count = ids.action_sets.shape[1]
    if "n_actions" in meta and field(meta, "n_actions", int) != count:
        raise ShieldGymError(f"'n_actions' is {meta['n_actions']}, but its sets have {count}.")
    named = meta if meta.get("actions") is not None else {"actions": list(range(count))}
    grid, outside = _grid(meta, shape), foreign.recorded_outside(meta)
    state = foreign.read_names(meta[foreign.OUR_KEY], "state") if outside else list(grid.names)
    return Description(grid, state, foreign.read_actions(named, count), ids, outside)


def read(data: bytes, outside: str | None) -> GridShield:
    """Read a zip. ``outside`` is used where the file does not say."""
    about = describe(data)
    with _member(data, "grid.npy", MAX_UNPACKED_BYTES) as (file, size):
        labels = _labels(file, _layout(file, size), about.ids)
    whole = {axis.name for axis in about.grid.axes if axis.integer}
    variables = tuple(Variable(n, "integer" if n in whole else "undeclared") for n in about.state)
    rule = about.outside or outside or "unsafe"
    spec = GridSpec(
        variables, about.actions, about.grid, rule, provenance=Provenance(imported_from=TOOL)
    )
    shield = GridShield(spec, about.ids.action_sets, labels)
    if not about.outside and not outside:
        foreign.warn(
            f"A {TOOL} file does not say what holds outside its grid, so nothing is allowed "
            "there. Choose with outside='safe' or 'unsafe' (--outside)."
        )
    return shield


def write(shield: GridShield, path: PathLike) -> None:
    """Write a zip, the same bytes each time."""
    spec, axes = shield.spec, shield.spec.grid.axes
    meta = {
        "variables": spec.grid.names,
        "env_id": _env_id(spec.provenance.model or {}),
        "actions": foreign.action_list(spec.actions),
        "id_to_actionset": foreign.id_map_of(shield),
        "n_actions": shield.n_actions,
        "bounds": spec.grid.table[:, :2].T.tolist(),
        "granularity": spec.grid.table[:, 2].tolist(),
        "bvars": [i for i, a in enumerate(axes) if a.integer and (a.low, a.high) == (0, 2)],
        foreign.OUR_KEY: {"out_of_bounds": spec.outside, "state": foreign.state_names(spec)},
    }
    # The authors' files hold int64. Where that could not be read back, a narrower type does.
    dtype = np.dtype("<i8") if shield.n_cells < MAX_UNPACKED_BYTES // 9 else shield.labels.dtype
    header = {"descr": dtype.str, "fortran_order": False, "shape": shield.labels.shape}
    cells = shield.labels.reshape(-1)
    with replacing(path) as file, zipfile.ZipFile(file, "w") as archive:
        with archive.open(_entry("grid.npy"), "w") as member:
            np.lib.format.write_array_header_1_0(member, header)
            for start in range(0, len(cells), _CHUNK_CELLS):
                member.write(cells[start : start + _CHUNK_CELLS].astype(dtype).tobytes())
        archive.writestr(_entry("meta.json"), json.dumps(meta))


def _env_id(model: Json) -> str:
    """The model's latest Gymnasium id, or else its name. stratetrees' loader needs this key."""
    name, parameters = str(model.get("name", "unknown")), model.get("parameters")
    known = parameters if isinstance(parameters, dict) else {}
    fitting = [
        spec
        for spec in gymnasium.registry.values()
        if name == getattr(spec.entry_point, "__name__", str(spec.entry_point).rpartition(":")[2])
        and all(str(known.get(key, x)) == str(x) for key, x in spec.kwargs.items())
    ]
    return max(fitting, key=lambda spec: spec.version or 0).id if fitting else name


def _entry(name: str) -> zipfile.ZipInfo:
    entry = zipfile.ZipInfo(name)
    entry.compress_type, entry.external_attr = zipfile.ZIP_DEFLATED, 0o644 << 16
    return entry


@contextlib.contextmanager
def _member(data: bytes, name: str, limit: int) -> Iterator[tuple[IO[bytes], int]]:
    """Open a member, in whichever folder, with its size. zipfile checks the CRC at its end."""
    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            found = [e for e in archive.infolist() if e.filename.rpartition("/")[2] == name]
            if len(found) != 1:
                raise ShieldGymError(
                    f"The zip has {len(found) or 'no'} {name}, so it is not a {TOOL} shield."
                )
            if found[0].file_size > limit:
                raise ShieldGymError(f"Unpacked, {name} is past the limit of {limit >> 20:,} MiB.")
            # zipfile unpacks the other methods without any bound on memory.
            if found[0].compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED):
                raise ShieldGymError(f"{name} is not packed with deflate. Zip it again.")
            if found[0].flag_bits & 1:
                raise ShieldGymError(f"{name} is encrypted. Zip it again without a password.")
            with archive.open(found[0]) as file:
                yield file, found[0].file_size
    except _DAMAGE_OR_UNSUPPORTED as error:
        raise ShieldGymError(
            f"The zip is damaged or truncated ({quoted(str(error))}). Copy it again."
        ) from None


def _layout(file: IO[bytes], size: int) -> _Layout:
    """Read an .npy header by pattern, so that nothing in it is evaluated."""
    magic = file.read(8)
    if magic[:7] not in (b"\x93NUMPY\x01", b"\x93NUMPY\x02", b"\x93NUMPY\x03"):
        raise ShieldGymError("grid.npy is not a NumPy array file.")
    length = int.from_bytes(file.read(2 if magic[6] == 1 else 4), "little")
    header = re.sub(r"[\s'\"]", "", file.read(min(length, 4096)).decode("latin-1"))
    kind = re.search(r"descr:([<>|=]?[iu][1248])[,}]", header)
    order = re.search(r"fortran_order:(True|False)", header)
    sizes = re.search(r"shape:\(([0-9,]*)\)", header)
    if not kind or not order or not sizes:
        raise ShieldGymError(f"grid.npy must hold integers, but its header is {quoted(header)}.")
    shape = tuple(int(number) for number in sizes[1].split(",") if number)
    layout = _Layout(np.dtype(kind[1]), shape, order[1] == "True")
    if file.tell() + math.prod(shape) * layout.dtype.itemsize != size:
        raise ShieldGymError(f"The cells in grid.npy do not match its shape {quoted(shape)}.")
    return layout


def _labels(file: IO[bytes], layout: _Layout, ids: foreign.IdMap) -> Ints:
    """Unpack the labels in chunks, since the file takes eight times the memory of the shield."""
    labels = np.empty(math.prod(layout.shape), label_type(len(ids.action_sets)))
    for start in range(0, len(labels), _CHUNK_CELLS):
        count = min(_CHUNK_CELLS, len(labels) - start)
        chunk = np.frombuffer(file.read(count * layout.dtype.itemsize), layout.dtype, count)
        runs = np.flatnonzero(np.append(True, chunk[1:] != chunk[:-1]))
        found, which = np.unique(chunk[runs], return_inverse=True)
        if missing := [x for x in found.tolist() if str(x) not in ids.label_of]:
            raise ShieldGymError(f"A cell has the id {missing[0]}, which 'id_to_actionset' lacks.")
        known = np.array([ids.label_of[str(x)] for x in found.tolist()], labels.dtype)
        labels[start : start + count] = known[which].repeat(np.diff(runs, append=count))
    return labels.reshape(layout.shape, order="F" if layout.column_major else "C")


def _grid(meta: dict[str, Any], shape: tuple[int, ...]) -> Grid:
    names = foreign.read_names(meta, "variables")
    bounds = [[typed(x, float, "A bound") for x in row] for row in items(meta, "bounds", list)]
    if isinstance(meta.get("granularity"), list):
        widths = items(meta, "granularity", float)
    else:
        widths = [field(meta, "granularity", float)] * len(names)
    if len(bounds) != 2 or {len(row) for row in (*bounds, widths, shape)} != {len(names)}:
        raise ShieldGymError(
            f"The cells do not match the grid: grid.npy has {len(shape)} axes, and 'variables', "
            "'granularity' and both rows of 'bounds' must have an entry for each."
        )
    binary = items(meta, "bvars", int) if meta.get("bvars") is not None else []
    if not all(0 <= index < len(names) for index in binary):
        raise ShieldGymError(f"'bvars' has a bad index: {quoted(binary)}.")
    rows = zip(names, bounds[0], bounds[1], shape, widths, strict=True)
    return Grid(tuple(_axis(*row, index in binary) for index, row in enumerate(rows)))


def _axis(name: str, low: float, high: float, cells: int, width: float, binary: bool) -> Axis:
    """An axis whose number of cells comes from the array, so ``high`` may be up to a cell off."""
    if not width > 0:
        raise ShieldGymError(f"The granularity of {quoted(name)} must be positive, not {width}.")
    if low < high and cells:
        surplus = (high - low) / width - cells
        if not -1 < surplus <= 1 + ROUNDING:
            raise ShieldGymError(
                f"The cells do not match the grid: {quoted(name)} has {cells}, but its bounds "
                f"and granularity give {surplus + cells:g}."
            )
        high = high if abs(surplus) <= ROUNDING else low + cells * width
    integer = binary and width == 1 and low % 1 == 0 and high % 1 == 0
    return Axis(name, low, high, cells, integer, granularity=width)
