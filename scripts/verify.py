"""shieldgym verify: search a shield for leaks."""

from typing import Annotated

from typer import Option

from shieldgym.scripts import env_options as options
from shieldgym.scripts.console import report, run
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, ShieldFile, open_shield


def main(
    file: ShieldFile,
    env: options.EnvName,
    budget: Annotated[
        float | None,
        Option(metavar="N", help="Transitions to try. [default: 1e7 if compiled, else 2e5]"),
    ] = None,
    confidence: Annotated[float, Option(help="The level of the bound.")] = 0.99,
    seed: options.Seed = 0,
    replay: Annotated[
        str | None, Option(metavar="TEXT", help="Run only this counterexample, as it was printed.")
    ] = None,
    env_kwargs: options.EnvKwargs = None,
    safe: options.Safe = None,
    allow_mismatch: options.AllowMismatch = False,
    workers: options.Workers = None,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> int:
    """Search for an allowed step that leaves the safe set, and try real runs. Exit 1 on a fault.

    \b
    Example:
      shieldgym verify shield.json --env bouncing_ball
    """
    from shieldgym.checks.verify import verify

    result = verify(
        open_shield(file, outside, action_sets),
        options.open_env(env, env_kwargs),
        budget=options.as_count(budget),
        confidence=confidence,
        seed=seed,
        replay=replay,
        safe=safe,
        allow_mismatch=allow_mismatch,
        workers=workers,
    )
    report(as_json, result.to_dict(), str(result))
    return 0 if result.ok else 1


if __name__ == "__main__":
    run(main, "verify")
