"""Today's speed over release 1's. Each runs warm in its own process, and they take turns."""

from benchmarks.measuring import in_turns, ratios, show
from benchmarks.release_1 import Process

SETUP = "from benchmarks.jobs import *"
BALL = "'shieldgym/BouncingBall-v0'"
COMMON_GRID = "i[1.15025,1.55025]:800, v[5.45025,5.84975]:799"


def square(side):
    return f"i[1.15,1.55]:{side}, v[5.45,5.85]:{side}"


def compare(title, job, target, rounds, proven=False):
    setup = f"{SETUP}\njob = {job}"
    with Process(True, setup) as old, Process(False, setup) as new:
        jobs = (lambda own=own: own.run("made = None; made = job()") for own in (old, new))
        before, now = in_turns(*jobs, rounds=rounds)
        show(f"{title}: times faster", ratios(before, now), f">= {target}")
        show("  seconds", now)
        if proven:
            assert new.run("answer = made.provenance['method']") == "certified"
            cells = [own.run("answer = safe_cells(made)") for own in (old, new)]
            print(f"  safe cells: {cells[1]:,}, and {cells[0]:,} in release 1")
            show("  peak memory over release 1's", [new.peak_bytes() / old.peak_bytes()])


def a_billion_cells():
    with Process(False, f"{SETUP}\nconverter({square(100)!r})()") as new:
        code = f"made = converter({square(31_623)!r}, None)()"
        (seconds,) = in_turns(lambda: new.run(code), rounds=1, warm=False)
        show("The converter certified on 10^9 cells: seconds", seconds)
        show("  peak memory of the process, GiB", [new.peak_bytes() / 2**30], "<= 8")


def main():
    compare("Converter, 800 x 799, one thread", f"converter({COMMON_GRID!r})", 3, 11, True)
    compare("Converter, 3200 x 3200, one thread", f"converter({square(3200)!r})", 14, 3, True)
    compare("Certified ball", f"synthesis({BALL}, certified=True)", 3, 11, True)
    one_thread = f"synthesis({BALL}, certified=True, workers=1)"
    compare("Certified ball, one thread", one_thread, 3, 11, True)
    compare("Paper's ball query", f"synthesis({BALL}, preset='paper')", 1, 41)
    compare("CartPole's pole, 400 x 400", "pole(400)", 20, 3, True)
    compare("The same sampled, 100 x 100", "pole(100, certified=False)", 0.95, 3)
    compare("Steps of CartPole under ShieldWrapper", "shielded_steps(10_000)", 0.95, 21)
    a_billion_cells()


if __name__ == "__main__":
    main()
