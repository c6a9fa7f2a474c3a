"""A shield as a Graphviz drawing of its tree."""

import math
import re

from shieldgym.shields.monitor import Monitor
from shieldgym.shields.spec import GridSpec
from shieldgym.shields.tree import TreeShield

_MAX_LABEL = 1000
_MOST_STATES_NAMED = 32


def dot_graph(tree: TreeShield) -> str:
    """The DOT source. A test's solid edge is "yes", and its dashed one "no"."""
    spec = tree.spec
    formulas = spec.transform.forward if spec.transform else {}
    caption = [f"{name} = {formula}" for name, formula in formulas.items()]
    caption += [f"Outside {spec.grid}: {spec.actions.describe(tree.masks[-2])}"]
    for register in spec.memory:
        caption.append(f"It remembers {register.summary()}.")
        if isinstance(register, Monitor):
            words = register.automaton.words[:_MOST_STATES_NAMED]
            caption += [f"{register.name} = {state}: {text}" for state, text in enumerate(words)]
    lines = [
        "digraph shield {",
        f"  label={_label(*caption)};",
        "  labelloc=t;",
        "  ordering=out;",
        "  node [shape=box];",
    ]
    for node, (axis, threshold, low, high, label) in enumerate(tree.nodes.rows()):
        if axis >= 0:
            lines.append(f"  n{node} [label={_label(_test(spec, axis, threshold))}];")
            lines.append(f"  n{node} -> n{low} [label=yes];")
            lines.append(f"  n{node} -> n{high} [label=no, style=dashed];")
            continue
        allowed = tree.action_sets[label]
        fill = "white" if allowed.all() else "lightyellow" if allowed.any() else "lightgray"
        text = _label(spec.actions.describe(allowed), *tree.describe_label(label))
        lines.append(f'  n{node} [label={text}, style="rounded,filled", fillcolor={fill}];')
    return "\n".join([*lines, "}", ""])


def _test(spec: GridSpec, axis: int, threshold: float) -> str:
    """A test as a person would write it, and still exact."""
    name = spec.grid.names[axis]
    labels = next((variable.labels for variable in spec.variables if variable.name == name), ())
    if threshold in range(1, len(labels)):
        return f"{name} is {' or '.join(labels[: int(threshold)])}"
    forms = f"< {threshold!r}", f"<= {math.nextafter(threshold, -math.inf)!r}"
    return f"{name} {min(forms, key=len).removesuffix('.0')}"


def _label(*lines: str) -> str:
    """A quoted label in which every character stands for itself."""

    def escaped(match: re.Match[str]) -> str:
        sign = match[0]
        return "\\\\" if sign == "\\" else f"&#{ord(sign)};" if sign.isprintable() else "?"

    cut = [line if len(line) <= _MAX_LABEL else line[:_MAX_LABEL] + "..." for line in lines]
    safe = [re.sub(r"[^A-Za-z0-9 _.,:()\[\]<>=+*/'-]", escaped, line) for line in cut]
    return '"' + "\\n".join(safe) + '"'
