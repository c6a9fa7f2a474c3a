import pytest

from shieldgym.runtime.memory import cgroup_limits

V1 = "memory.limit_in_bytes"


@pytest.mark.parametrize(
    ("groups", "files", "least"),
    [
        ("", {}, None),
        ("0::/\n", {"memory.max": "max\n"}, None),
        ("", {"memory.max": "500\n"}, 500),
        ("0::/jobs/7/step\n", {"jobs/7/step/memory.max": "max", "jobs/7/memory.max": "300"}, 300),
        ("0::/jobs/7\n", {"jobs/7/memory.max": "300", "jobs/8/memory.max": "100"}, 300),
        ("5:cpu,memory:/a/b\n2:pids:/c\n", {f"memory/a/b/{V1}": "900", f"memory/a/{V1}": "70"}, 70),
        ("5:memory:/docker/hidden\n0::/\n", {f"memory/{V1}": "800\n"}, 800),
    ],
)
def test_every_limit_above_the_process_counts(tmp_path, groups, files, least):
    paths = {f"sys/fs/cgroup/{name}": text for name, text in files.items()}
    for name, text in {"proc/self/cgroup": groups, **paths}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    assert min(cgroup_limits(str(tmp_path)), default=None) == least
