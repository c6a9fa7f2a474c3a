"""shieldgym envs: list the built-in models, their variants, presets and transforms."""

from dataclasses import asdict
from typing import Annotated, Any

from typer import Argument

from shieldgym.errors import unknown
from shieldgym.registration import BUILT_IN
from shieldgym.scripts.console import Report, aligned, run


def main(name: Annotated[str | None, Argument(help="List only this model.")] = None) -> Report:
    """List the built-in models, with their variants, constants, presets and transforms.

    \b
    Examples:
      shieldgym envs
      shieldgym envs bouncing_ball --json
    """
    from shieldgym.adapters.env_names import resolve

    names = [key for key, model in BUILT_IN.items() if name is None or model.id == resolve(name)]
    if not names:
        raise unknown("built-in model", name, BUILT_IN)
    models = {key: _facts(key) for key in names}
    text = "\n\n".join(f"{key}\n{aligned(_rows(facts))}" for key, facts in models.items())
    return Report({"models": models}, text)


def _facts(name: str) -> dict[str, Any]:
    from shieldgym.adapters.env_names import make_env
    from shieldgym.spec.grid_text import parse_grid

    model: Any = make_env(name).unwrapped
    constants = model.constants._asdict()
    transforms = {key: t.bind(model.variables, constants) for key, t in model.transforms.items()}
    presets = {}
    for key, preset in model.presets.items():
        outputs = transforms[preset.transform].outputs if preset.transform else ()
        grid = parse_grid(preset.grid, (*model.variables, *outputs))
        presets[key] = {**asdict(preset), "n_cells": grid.n_cells}
    parents = [f"{kind.__module__}:{kind.__name__}" for kind in type(model).__mro__[1:]]
    bases = (k for k, other in BUILT_IN.items() if f"shieldgym.envs.{other.entry_point}" in parents)
    return {
        "id": BUILT_IN[name].id,
        "description": (type(model).__doc__ or "").partition("\n")[0],
        "variant_of": next(bases, None),
        "variables": [variable.name for variable in model.variables],
        "actions": list(model.action_names),
        "safe": model.safe,
        "goal": model.goal,
        "max_episode_steps": BUILT_IN[name].max_episode_steps,
        "constants": constants,
        "transforms": {key: mappings.text() for key, mappings in transforms.items()},
        "presets": presets,
    }


def _rows(facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [("About", facts["description"]), ("Id", facts["id"])]
    rows += [("Variant of", facts["variant_of"])] if facts["variant_of"] else []
    rows += [("State", ", ".join(facts["variables"])), ("Actions", ", ".join(facts["actions"]))]
    rows += [("Safe", facts["safe"]), *([("Goal", facts["goal"])] if facts["goal"] else [])]
    constants = [f"{key}={value}" for key, value in facts["constants"].items()]
    for first in range(0, len(constants), 4):
        rows.append(("" if first else "Constants", ", ".join(constants[first : first + 4])))
    for key, sides in facts["transforms"].items():
        forward, inverse = (", ".join(f"{k} = {v}" for k, v in s.items()) for s in sides.values())
        rows.append((f"Transform {key}", f"{forward}; inverse {inverse}"))
    for key, preset in facts["presets"].items():
        repeats = f", m={preset['repeats']}" * (preset["noise"] == "random")
        how = f"n={preset['samples']}{repeats}, {preset['noise']} noise"
        rows.append((f"Preset {key}", f"{preset['grid']} ({preset['n_cells']:,} cells)"))
        rows.append(("", f"{how}, out of bounds: {preset['out_of_bounds']}"))
    return [(f"  {label}", value) for label, value in rows]


if __name__ == "__main__":
    run(main, "envs")
