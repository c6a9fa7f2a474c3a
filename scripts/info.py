"""shieldgym info: describe a shield file."""

from shieldgym.scripts.console import aligned, report, run
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, ShieldFile, open_shield


def main(
    file: ShieldFile,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
    """Describe a shield: its grid, its size, how it was made and what it promises.

    \b
    Example:
      shieldgym info shield.json
    """
    from shieldgym.shields.summary import summarize, summary_rows

    shield = open_shield(file, outside, action_sets)
    report(as_json, summarize(shield), aligned(summary_rows(shield)))


if __name__ == "__main__":
    run(main, "info")
