"""shieldgym info: describe a shield file."""

from shieldgym.scripts import options
from shieldgym.scripts.console import Report, aligned, run


def main(file: options.ShieldFile, loader: options.Loader) -> Report:
    """Describe a shield: its grid, its size, how it was made and what it promises.

    \b
    Example:
      shieldgym info shield.json
    """
    from shieldgym.shields.summary import summarize, summary_rows

    shield = loader.load(file)
    return Report(summarize(shield), aligned(summary_rows(shield)))


if __name__ == "__main__":
    run(main, "info")
