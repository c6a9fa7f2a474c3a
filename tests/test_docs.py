"""The manual's examples run, and it names what exists."""

import re
import shlex
from pathlib import Path

import pytest

import shieldgym
from shieldgym.scripts.cli import COMMANDS

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- (?:slow|not run)[^>]*-->\n)?```(python|sh)\n(.*?)```", re.DOTALL)
SHORT_TRAINING = ["--steps", 3000, "--set", "checkpoints=2, validation_runs=20"]


@pytest.fixture(scope="module")
def demo_shields(preset):
    return {
        "shield.json": preset("bouncing_ball", "closed"),
        "compact.json": shieldgym.compact(preset("bouncing_ball", "closed")),
    }


@pytest.mark.parametrize(
    "page", [p for p in PAGES if BLOCK.search(p.read_text())], ids=lambda p: p.name
)
def test_a_pages_examples_run_in_order(page, cli, demo_shields):
    for name, shield in demo_shields.items():  # What `make demo` leaves.
        shield.save(name)
    names = {}
    for skipped, language, code in BLOCK.findall(page.read_text()):
        if language == "python" and not skipped:
            exec(compile(code, page.name, "exec"), names)
        lines = re.findall(r"^shieldgym (.*)", code.replace("\\\n", " "), re.MULTILINE)
        for command, *arguments in (shlex.split(line, comments=True) for line in lines):
            if skipped:  # Its options must still exist.
                known = cli(command, "--help").out
                assert all(word in known for word in arguments if word.startswith("--"))
                continue
            short = SHORT_TRAINING if command == "train" and "dp" not in arguments else []
            result = cli(command, *arguments, *short)
            assert result.code == 0, result.err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t).lower().replace(" ", "-") for t in titles]


def test_every_page_name_and_command_is_listed():
    readme, api, commands = (
        p.read_text() for p in (PAGES[0], ROOT / "docs/api.md", ROOT / "docs/commands.md")
    )
    assert [page for page in PAGES[1:] if f"docs/{page.name}" not in readme] == []
    assert [name for name in shieldgym.__all__ if f"`{name}" not in api] == []
    assert [name for name in COMMANDS if f"`{name}" not in commands] == []
