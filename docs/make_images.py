"""Remake the pictures of the shields and the models: ``python docs/make_images.py``."""

import sys
import tempfile
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import shieldgym
from shieldgym.adapters.env_names import make_env
from shieldgym.models import palette
from shieldgym.plots.explanation import plot_explanation
from shieldgym.plots.figures import save_figure
from shieldgym.plots.timeline import mark_replaced, plot_traces

IMAGES = Path(__file__).parent / "images"
MODELS = ("bouncing_ball", "boost_converter", "random_walk", "water_tank")


def save(picture: Figure | Image.Image, name: str) -> None:
    """Save with a palette, which makes the file about a third of the size."""
    if isinstance(picture, Figure):
        with tempfile.TemporaryDirectory() as folder:
            save_figure(picture, Path(folder, name))
            picture = Image.open(Path(folder, name)).convert("RGB")
    picture.quantize(128, Image.Quantize.MAXCOVERAGE).save(IMAGES / name, optimize=True)


def maps(name: str, *panels: dict, size: tuple[float, float] = (7, 3.8)) -> None:
    """A row of maps, each from the arguments of `plot` and perhaps a ``title``."""
    figure = Figure(figsize=size, layout="constrained")
    for ax, panel in zip(figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True):
        title = panel.pop("title", None)
        shieldgym.plot(**panel, ax=ax)
        if title:
            ax.set_title(title, fontsize="medium")
        if len(panels) > 1 and panel is not panels[-1]:
            ax.get_legend().remove()
    save(figure, name)


def frame(env: gym.Env, shield: shieldgym.Shield) -> np.ndarray:
    frames: list[np.ndarray] = []
    shieldgym.simulate(env, shield=shield, max_steps=5, on_frame=frames.append)
    return frames[-1]


def cartpole() -> None:
    """The README's shield at the middle of the track, and random pushes with and without it."""
    env = gym.make("CartPole-v1")
    shield = shieldgym.synthesize(env, variables="x, v, angle, spin", safe="not terminated")
    figure = Figure(figsize=(11, 3.4), layout="constrained")
    axes = figure.subplot_mosaic([["map", "x"], ["map", "angle"]], width_ratios=[2, 3])
    shieldgym.plot(shield, axes="angle, spin", at="x=0, v=0", ax=axes["map"])
    shielded = shieldgym.simulate(env, shield=shield, runs=5)
    bare = shieldgym.simulate(env, variables="x, v, angle, spin", runs=5)
    kinds = (shielded, "#0072B2", "shield"), (bare, "#D55E00", "no shield")
    for name, limit in (("x", env.unwrapped.x_threshold), ("angle", np.radians(12))):
        ax = axes[name]
        for runs, colour, label in kinds:
            for number, run in enumerate(runs):
                ax.plot(run[name], color=colour, linewidth=0.8, label=None if number else label)
        ax.hlines([-limit, limit], 0, 500, "black", "dashed", linewidth=0.8)
        ax.set(ylabel=name, xlim=(0, 500))
    axes["x"].set_title("Random pushes", fontsize="medium", loc="left")
    axes["x"].legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False)
    axes["angle"].set_xlabel("step")
    save(figure, "cartpole.png")


def hopper(shield: shieldgym.Shield | None = None) -> None:
    """A hopping policy with noise on its actions, without a shield and with one."""
    import mujoco

    sys.path.append(str(IMAGES.parents[1]))
    from benchmarks.linear_policy import stored_policy

    env, policy = gym.make("Hopper-v5"), stored_policy()
    shield = shield or shieldgym.synthesize(env, safe="not terminated", policy=policy)
    model, data = env.unwrapped.model, env.unwrapped.data
    figure = Figure(figsize=(10, 3.9), layout="constrained")
    for ax, own in zip(figure.subplots(2, sharex=True), (None, shield), strict=True):
        rng = np.random.default_rng(0)
        (run,) = shieldgym.simulate(
            env,
            lambda seen, masks, rng=rng: (policy(seen, masks) + rng.normal(0, 0.3, 3)).clip(-1, 1),
            shield=own,
            safe="not terminated",
        )
        across, up, drawn = run["rootx"], run["rootz"], -np.inf
        for step, state in enumerate(run.states):
            is_last = step == len(across) - 1
            if is_last or drawn + 0.45 < across[step] < across[-1] - 0.35:
                data.qpos[:], drawn = state[: model.nq], across[step]
                mujoco.mj_kinematics(model, data)
                colour = palette.VERMILION if is_last and run.unsafe else palette.SKY
                for limb in range(1, model.ngeom):
                    half = data.geom_xmat[limb].reshape(3, 3)[:, 2] * model.geom_size[limb, 1]
                    ends = data.geom_xpos[limb] + np.outer([-1, 1], half)
                    ax.plot(ends[:, 0], ends[:, 2], colour, lw=3.5, solid_capstyle="round")
        ax.plot(across, up, palette.BLUE, lw=1)
        mark_replaced(ax, [(across, up, run.replaced)])
        fate = "it falls after" if run.unsafe else "it lasts all"
        title = f"{'Under the' if own else 'With no'} shield, {fate} {len(run.actions):,} steps"
        ax.set_title(title, fontsize="medium", loc="left")
        ax.set(ylim=(0, 1.9), ylabel="height (m)")
        ax.spines[["top", "right"]].set_visible(False)
    ax.set_xlabel("distance (m)")
    ax.legend(loc="lower right", bbox_to_anchor=(1, 0.96), frameon=False, markerscale=3)
    save(figure, "hopper.png")


def main() -> None:
    cartpole()
    hopper()
    envs = {name: make_env(name) for name in MODELS}
    shields = {name: shieldgym.synthesize(env) for name, env in envs.items()}
    ball, shield = envs["bouncing_ball"], shields["bouncing_ball"]
    maps("ball-shield.png", {"shield": shield, "title": "The bouncing ball's shield"})

    with warnings.catch_warnings():
        warnings.simplefilter("ignore", shieldgym.ShieldGymWarning)  # Two miss start states.
        papers = {
            "Leaving the bounds is safe": shieldgym.synthesize(ball, preset="paper"),
            "Leaving them is unsafe": shieldgym.synthesize(
                ball, preset="paper", out_of_bounds="unsafe"
            ),
            "Random period": shieldgym.synthesize(
                make_env("bouncing_ball_random_period"), preset="paper"
            ),
        }
    panels = ({"shield": made, "title": title} for title, made in papers.items())
    maps("ball-paper-shields.png", *panels, size=(11, 3.2))

    tree = shieldgym.compact(shieldgym.synthesize(ball, preset="energy"))
    maps(
        "ball-energy.png",
        {"shield": tree, "regions": True, "title": "On its grid"},
        {"shield": tree, "regions": True, "axes": "v, p", "title": "In the state's coordinates"},
        size=(11, 3.6),
    )
    runs = {
        "No shield, never hitting": shieldgym.simulate(ball, "first", max_steps=300),
        "Shield, random actions": shieldgym.simulate(ball, shield=shield, max_steps=300),
        "Shield, hitting when forced": shieldgym.simulate(
            ball, "first", shield=shield, max_steps=300
        ),
    }
    figure = plot_traces(runs, show="p, v, action")
    figure.set_size_inches(11, 4.4)
    save(figure, "ball-runs.png")

    maps("converter-shield.png", {"shield": shields["boost_converter"], "at": "R=73"})
    walks = shieldgym.simulate(envs["random_walk"], "first", shield=shields["random_walk"], runs=3)
    walk_tree = shieldgym.compact(shields["random_walk"])
    maps("walk-shield.png", {"shield": walk_tree, "regions": True, "runs": walks})
    maps("tank-shield.png", {"shield": shields["water_tank"]})

    with tempfile.TemporaryDirectory() as folder:
        why = Path(folder, "why.png")
        plot_explanation(shield, shieldgym.explain(shield, ball, "v=0, p=5"), why)
        save(Image.open(why).convert("RGB"), "explain.png")

    frames = [frame(envs[name], shields[name]) for name in MODELS]
    frames = [np.pad(each, ((4, 4), (4, 4), (0, 0)), constant_values=255) for each in frames]
    save(Image.fromarray(np.vstack([np.hstack(frames[:2]), np.hstack(frames[2:])])), "frames.png")


if __name__ == "__main__":
    main()
