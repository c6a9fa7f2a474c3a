import contextlib
import io
import json
import tracemalloc
import warnings
import zipfile

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from shieldgym import ShieldGymError, ShieldGymWarning, load
from shieldgym.shields.formats.load import from_bytes
from tests.shields.compaction.samples import DATA, needs_data

CELLS = np.array([[7, 7, -1], [3, 7, 3]])
META = {
    "variables": ["p", "x"],
    "id_to_actionset": {"3": [True, False], "7": [True, True], "-1": [False, False]},
    "n_actions": 2,
    "bounds": [[0.0, 0.1], [2.0, 0.5]],
    "granularity": [1.0, 0.1],
    "bvars": [0],
}
JSON_VALUES = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=3),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=2), inner),
    max_leaves=6,
)


def npy(cells):
    buffer = io.BytesIO()
    np.save(buffer, cells)
    return buffer.getvalue()


def zipped(cells=CELLS, folder="", method=zipfile.ZIP_DEFLATED, encoding="utf-8", **changes):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        members = {"meta.json": json.dumps(META | changes).encode(encoding)}
        if cells is not None:
            members["grid.npy"] = cells if isinstance(cells, bytes) else npy(cells)
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(folder + name), content, method)
    return buffer.getvalue()


def read(data):
    return from_bytes(data, "theirs.zip", "unsafe")


EXPECTED = [[META["id_to_actionset"][str(cell)] for cell in row] for row in CELLS]


@pytest.mark.parametrize(
    "data",
    [
        zipped(),
        zipped(np.asfortranarray(CELLS)),
        zipped(CELLS.astype(">i2")),
        zipped(folder="a folder/", method=zipfile.ZIP_STORED),
        zipped(encoding="utf-16"),
        zipped(bounds=[[0, 0.1], [2, 0.4]], bvars=None),
    ],
)
def test_cells_go_through_the_id_map_and_the_array_decides_the_grid(data):
    shield = read(data)
    assert shield.action_sets[shield.labels].tolist() == EXPECTED
    assert shield.edges[1].tolist() == [0.1 + i * 0.1 for i in range(4)]
    assert shield.mask([[1, 0.15], [1, 0.45]]).tolist() == [[True, False], [False, False]]


def test_outside_is_unsafe_and_said_so_unless_chosen(tmp_path):
    path = tmp_path / "told by content.json"
    path.write_bytes(zipped())
    with pytest.warns(ShieldGymWarning, match="nothing is allowed there"):
        assert not load(path).mask([0, 9]).any()
    with warnings.catch_warnings(action="error"):
        assert load(path, outside="safe").mask([0, 9]).all()
    with pytest.raises(ShieldGymError, match="Did you mean 'safe'"):
        load(path, outside="save")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (zipped()[:-30], "damaged or truncated"),
        (zipped(None), "no grid.npy"),
        (zipped(b"\x80\x04pickle"), "not a NumPy array"),
        (zipped(CELLS.astype(object)), "must hold integers"),
        (zipped(CELLS.astype(float)), "must hold integers"),
        (zipped(npy(CELLS)[:-8]), "do not match its shape"),
        (zipped(npy(CELLS).replace(b"(2, 3), }        ", b"(2, 3000000000),}")), "its shape"),
        (zipped(CELLS + 1), "id 0, which 'id_to_actionset' lacks"),
        (zipped(CELLS[:, :1]), "'x' has 1, but its bounds and granularity give 4"),
        (zipped(CELLS[:, :0]), "0 cells"),
        (zipped(CELLS[0]), "has 1 axes"),
        (zipped(method=zipfile.ZIP_BZIP2), "not packed with deflate"),
        (zipped(bounds=[[2, 0.1], [0, 0.5]]), "reversed"),
        (zipped(bounds=[[float("nan"), 0.1], [2, 0.5]]), "finite number"),
        (zipped(granularity=[1, 0]), "must be positive"),
        (zipped(variables=["x", "x"]), "none twice"),
        (zipped(n_actions=3), "'n_actions' is 3"),
        (zipped(actions=["only"]), "names 1 actions"),
        (zipped(id_to_actionset={"3": [True], "7": [True, False]}), "one length"),
        (zipped(id_to_actionset={"3": ["yes", 2]}), "true or false"),
        (zipped(bvars=[2]), "bad index"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_wrong_file_is_named_with_its_fault(data, message):
    with pytest.raises(ShieldGymError, match=f"theirs.zip: .*{message}"):
        read(data)


def test_a_bomb_is_refused_before_it_is_unpacked():
    data = bytearray(zipped())
    size_field = data.rindex(b"PK\x01\x02") + 24
    data[size_field : size_field + 4] = (2**32 - 2).to_bytes(4, "little")
    with pytest.raises(ShieldGymError, match="past the limit of 2,048 MiB"):
        read(bytes(data))


def test_data_beyond_the_declared_size_is_not_unpacked():
    data = bytearray(zipped(npy(CELLS) + bytes(2**25)))
    size_field = data.rindex(b"PK\x01\x02") + 24
    data[size_field : size_field + 4] = len(npy(CELLS)).to_bytes(4, "little")
    tracemalloc.start()
    with pytest.raises(ShieldGymError, match="damaged"):
        read(bytes(data))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2**22


@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_a_damaged_byte_never_gives_another_shield(method):
    data = zipped(method=method)
    spec = read(data).spec
    for place in range(len(data)):
        for flip in (0x01, 0xFF):
            with contextlib.suppress(ShieldGymError):
                shield = read(data[:place] + bytes([data[place] ^ flip]) + data[place + 1 :])
                assert shield.action_sets[shield.labels].tolist() == EXPECTED
                assert shield.spec == spec


@settings(max_examples=300)
@given(st.sampled_from([*META, "actions", "shieldgym"]), JSON_VALUES)
def test_any_field_gives_a_working_shield_or_our_error(key, value):
    with contextlib.suppress(ShieldGymError):
        shield = read(zipped(**{key: value}))
        assert shield.action_sets[shield.labels].shape[:2] == CELLS.shape


@needs_data
@pytest.mark.parametrize("name", ["random_walk", "bouncing_ball", "oil_pump"])
def test_the_authors_files(name):
    with zipfile.ZipFile(DATA / f"{name}.zip") as archive:
        meta, cells = json.loads(archive.read("meta.json")), np.load(archive.open("grid.npy"))
    picked = np.random.default_rng(0).integers(cells.shape, size=(5000, cells.ndim))
    states = meta["bounds"][0] + (picked + 0.5) * meta["granularity"]
    expected = [meta["id_to_actionset"][str(cell)] for cell in cells[tuple(picked.T)]]
    assert load(DATA / f"{name}.zip", outside="unsafe").mask(states).tolist() == expected
