"""Coverage-guided fuzzing of a parser. It needs `pip install atheris`, and is not run by CI.

python -m tests.fuzz grid|expression|rule|file [-max_total_time=600]
"""

import shutil
import sys
import tempfile
from pathlib import Path

import atheris

with atheris.instrument_imports(include=["shieldgym"], exclude=["shieldgym.shields.lookup"]):
    from tests import parsers

SEEDS = {
    "grid": [
        "{ v[-13, 13]:1300, p[0, 11]:550, Ball.location }",
        "n[0,7] periodic; u[-pi/2,1e3]:2**4,\n",
    ],
    "expression": [
        "A[] !Ball.Stop && -1 < abs(v)**2 <= max(p, .5e-3, n % 2) || location == InAir",
        "not n or atan2(v, u) / sqrt(p) != floor(exp(-v^-1)) and true",
        "v=0, p=-pi, location=Stop",
        "e = 9.81*p + v**2/2, f = sin(v)",
    ],
    "rule": [
        "!Stop and (changed(action) implies not once(prev(changed(action)), 2))",
        "not held(v > 0.5 and action != 'go on', 10) and (hit implies once(n == 1))",
        "since(p < reward, action == wait || changed(location)) imply action <= n or terminated",
        "G(hit -> X F[0,5] p > 1) U [] <> n",
    ],
}

if __name__ == "__main__":
    target, *flags = sys.argv[1:]
    corpus = Path(tempfile.mkdtemp(prefix="fuzz-"))
    for number, text in enumerate(SEEDS.get(target, ())):
        (corpus / str(number)).write_text(text)
    for fixture in (
        Path(__file__).with_name("fixtures").glob("shield-*") if target == "file" else ()
    ):
        shutil.copy(fixture, corpus)
    if target == "file":
        parsers.shield_with_a_monitor().save(corpus / "monitor")
    check = getattr(parsers, target)

    def attempt(data):
        check(data if target == "file" else data.decode(errors="replace"))

    atheris.Setup([sys.argv[0], str(corpus), f"-artifact_prefix={corpus}/", *flags], attempt)
    atheris.Fuzz()
