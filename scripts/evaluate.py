"""shieldgym evaluate: measure a policy's safety and cost."""

from typing import Annotated

from typer import Option

from shieldgym.scripts import env_options as options
from shieldgym.scripts.console import report, run
from shieldgym.scripts.policy_options import Agent, PolicyName, ShieldPath, open_policy
from shieldgym.scripts.shield_options import ActionSets, AsJson, Outside, open_shield


def main(
    env: options.EnvName,
    shield: ShieldPath = None,
    agent: Agent = None,
    policy: PolicyName = None,
    runs: Annotated[int, Option(help="How many episodes.")] = 10_000,
    confidence: Annotated[float, Option(help="The level of the intervals.")] = 0.99,
    seed: options.Seed = 0,
    max_steps: Annotated[
        int | None, Option(help="Cut runs short. [default: the environment's limit, or 1000]")
    ] = None,
    env_kwargs: options.EnvKwargs = None,
    safe: options.Safe = None,
    variables: options.Variables = None,
    actions: options.PickedActions = None,
    allow_mismatch: options.AllowMismatch = False,
    workers: Annotated[int, Option(help="Processes to spread the runs on.")] = 1,
    scheduler: options.Scheduler = None,
    outside: Outside = None,
    action_sets: ActionSets = None,
    as_json: AsJson = False,
) -> None:
    """Measure the probability of an unsafe run, the cost, and the runs that left the safe set.

    \b
    Example:
      shieldgym evaluate --env bouncing_ball --shield compact.json --runs 10000
    """
    from shieldgym.rollouts.evaluate import evaluate

    guard = None if shield is None else open_shield(shield, outside, action_sets)
    environment = options.open_env(env, env_kwargs)
    chooser, notes = open_policy(agent, policy, environment, guard)
    result = evaluate(
        environment,
        chooser,
        shield=guard,
        runs=runs,
        confidence=confidence,
        seed=seed,
        safe=safe,
        variables=variables,
        actions=options.parse_actions(actions),
        max_steps=max_steps,
        allow_mismatch=allow_mismatch,
        workers=workers,
        client=scheduler,
    )
    result.notes.extend(notes)
    report(as_json, result.to_dict(), str(result))


if __name__ == "__main__":
    run(main, "evaluate")
