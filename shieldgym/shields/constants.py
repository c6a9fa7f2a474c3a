"""The records of ``provenance["constants"]``: what a model took as fixed, and how to say that."""

from collections.abc import Iterable, Mapping
from typing import Any

from shieldgym.errors import quoted

Record = Mapping[str, Any]

WRAPPERS = ("<wrappers>",)
"""The path of the record that lists the wrappers which may change a step."""


def valid_records(constants: object) -> list[Record]:
    """The records among a file's ``constants`` that this release understands."""
    return [
        record
        for record in (constants if isinstance(constants, list | tuple) else ())
        if isinstance(record, Mapping)
        and isinstance(path := record.get("path"), list)
        and path
        and all(isinstance(label, str) and label for label in path)
        and (record.keys() & {"value", "digest", "code", "absent"} or ranges_of(record))
    ]


def ranges_of(record: Record) -> list[tuple[float, float]]:
    """For a parameter, the range of each of its numbers, or one range for all of them."""
    try:
        return [(float(low), float(high)) for low, high in zip(*record["within"], strict=True)]
    except (KeyError, TypeError, ValueError):
        return []


def ranges_text(record: Record) -> str:
    return ", ".join(f"[{low:.6g}, {high:.6g}]" for low, high in ranges_of(record))


def has_disturbances(constants: object) -> bool:
    """Whether the model covers a series or a parameter by its range."""
    return any("series" in record or "within" in record for record in valid_records(constants))


def path_text(path: Iterable[str]) -> str:
    """A path as a user would write it. Of a global or a captured variable, it gives the name."""
    text = ""
    for label in path:
        kind, _, name = label.strip("<>").partition(" ")
        if label[0] != "<":
            text += label if label[0] == "[" or not text else f".{label}"
        elif kind in ("global", "captured", "module", "wrapper", "class"):
            text = name
        elif kind == "metadata":
            text += f"{'.' * bool(text)}metadata[{name!r}]"
        elif kind in ("safe", "simulate"):
            text = kind
        elif kind in ("cached", "defaults", "options"):
            text += name if kind == "cached" else f"({kind})"
    return text


def constant_clauses(constants: object) -> list[str]:
    """A clause for each value, and one for all of the code."""
    clauses: list[str] = []
    functions: dict[str, None] = {}
    for record in valid_records(constants):
        name = f"`{path_text(record['path'])}`"
        if tuple(record["path"]) == WRAPPERS:
            known = record.get("value")
            but = (
                f", but for {', '.join(map(str, known))}"
                if known and isinstance(known, list)
                else ""
            )
            clauses.append(f"no wrapper under the shield changes the state or an action{but}")
        elif "code" in record:
            functions[name] = None
        elif "within" in record:
            clauses.append(f"each reset leaves {name} within {ranges_text(record)}")
        elif "series" in record:
            clauses.append(f"the series {name} keeps its entries, which may come in any order")
        elif "value" in record:
            clauses.append(f"{name} is {quoted(record['value'], 130)}")
        else:
            clauses.append(f"{name} {'is absent' if 'absent' in record else 'keeps its entries'}")
    if functions:
        clauses.append(f"the code of {', '.join(functions)} stays as it was")
    return list(dict.fromkeys(clauses))
