"""Is anything slower than at an earlier commit? It exits with 1 if so.

    python -m benchmarks.against_commit [COMMIT] [--only WORD] [--cpu]

Each job runs warm in two processes, one for the commit and one for the working tree, which take
turns. A job counts as slower if it takes over 5% longer in three quarters of the rounds, twice.
"""

import argparse
import statistics

from benchmarks.commits import BASELINE, Process
from benchmarks.jobs import JOBS
from benchmarks.measuring import ratios

TOLERANCE = 1.05
SECONDS_PER_JOB = 3.0
FEWEST_ROUNDS, MOST_ROUNDS = 5, 41


def take_turns(title, processes, cpu):
    """Each process's seconds in each round. They swap places, so that neither is always first."""
    times = {process: [] for process in processes}
    for done in range(MOST_ROUNDS):
        if done >= FEWEST_ROUNDS and sum(map(sum, times.values())) > SECONDS_PER_JOB:
            break
        for process in processes[:: (-1) ** done]:
            times[process].append(process.run(f"timed({title!r}, {cpu})"))
    return times.values()


def is_slower(title, processes, cpu):
    for process in processes:  # Both compile at once.
        process.send(f"prepare({title!r})")
    old_error, new_error = [process.receive() for process in processes]
    if old_error or new_error:
        print(f"{title:<44} {'FAILED' if new_error else 'skipped'}: {new_error or old_error}")
        return bool(new_error)
    for _ in range(2):
        before, now = take_turns(title, processes, cpu)
        low, middle, high = statistics.quantiles(ratios(now, before))
        if low <= TOLERANCE:
            break
    seconds = f"{statistics.median(before):>9.3g} {statistics.median(now):>9.3g}"
    verdict = "  SLOWER" * (low > TOLERANCE)
    print(f"{title:<44} {seconds} {middle:>6.2f} ({low:.2f} to {high:.2f}){verdict}", flush=True)
    return low > TOLERANCE


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("commit", nargs="?", default=BASELINE, help=f"default: {BASELINE}")
    parser.add_argument("--only", default="", help="run only the jobs with this in their title")
    parser.add_argument("--cpu", action="store_true", help="time the CPU, as on a busy machine")
    options = parser.parse_args(arguments)
    titles = [title for title in JOBS if options.only.lower() in title.lower()]
    if not titles:
        parser.error(f"no job has {options.only!r} in its title")
    print(f"{'Seconds':<44} {options.commit[:9]:>9} {'now':>9} {'ratio':>6} (quartiles)")
    with Process(options.commit) as old, Process(None) as new:
        slower = [title for title in titles if is_slower(title, (old, new), options.cpu)]
    print(f"{len(slower)} of {len(titles)} jobs are slower than at {options.commit}, or fail.")
    return int(bool(slower))


if __name__ == "__main__":
    raise SystemExit(main())
