"""Random rules over time, read directly on whole traces. It shares no code with the monitor.

A rule is a nested tuple. A trace is a list of steps: (action, the state that it led to).
"""

import functools

TEXTS = {
    "not": "not ({})",
    "and": "({}) and ({})",
    "or": "({}) or ({})",
    "implies": "({}) implies ({})",
    "prev": "prev({})",
    "ever": "once({})",
    "once": "once({}, {})",
    "held": "held({}, {})",
    "since": "since({}, {})",
    "changed": "changed({})",
    "test": "{}",
}


def random_rule(rng, leaves, depth):
    if depth == 0 or rng.random() < 0.1:
        return rng.choice(leaves)
    op = rng.choice([op for op in TEXTS if op not in ("changed", "test")])
    count = 2 if op in ("and", "or", "implies", "since") else 1
    args = [random_rule(rng, leaves, depth - 1) for _ in range(count)]
    return (op, *args, *([rng.randint(1, 3)] if op in ("once", "held") else []))


def text_of(rule):
    return TEXTS[rule[0]].format(*(text_of(x) if isinstance(x, tuple) else x for x in rule[1:]))


@functools.cache
def _test(text, action, s):
    return eval(text, {"action": action, "s": s})


def holds(rule, trace, t=None):
    """The manual's table, at step t from 1. The default is the last."""
    t = len(trace) if t is None else t
    if t < 1:
        return False
    match rule:
        case "test", text:
            return _test(text, *trace[t - 1])
        case "not", p:
            return not holds(p, trace, t)
        case "and", p, q:
            return holds(p, trace, t) and holds(q, trace, t)
        case "or", p, q:
            return holds(p, trace, t) or holds(q, trace, t)
        case "implies", p, q:
            return not holds(p, trace, t) or holds(q, trace, t)
        case "prev", p:
            return holds(p, trace, t - 1)
        case "ever", p:
            return any(holds(p, trace, u) for u in range(1, t + 1))
        case "once", p, k:
            return any(holds(p, trace, t - back) for back in range(k))
        case "held", p, k:
            return all(holds(p, trace, t - back) for back in range(k))
        case "since", p, q:
            return any(
                holds(q, trace, u) and all(holds(p, trace, v) for v in range(u + 1, t + 1))
                for u in range(1, t + 1)
            )
        case "changed", name:
            entry = int(name != "action")
            return t > 1 and trace[t - 1][entry] != trace[t - 2][entry]
    raise AssertionError(rule)


def gist(rule, trace):
    """All that a rule can ever need of a trace: what each part was in the steps that it reads."""

    def parts(node):
        return [node, *(part for x in node[1:] if isinstance(x, tuple) for part in parts(x))]

    def recalled(node):
        if node[0] in ("ever", "since"):
            return holds(node, trace)
        if node[0] == "changed":
            return trace[-1][node[1] != "action"] if trace else None
        count = {"prev": 1}.get(node[0], node[-1] - 1 if node[0] in ("once", "held") else 0)
        return tuple(holds(node[1], trace, len(trace) - back) for back in range(count))

    return tuple(map(recalled, parts(rule)))
