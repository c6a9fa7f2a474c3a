"""Describes a shield, for `shieldgym info` and for the reports of other commands."""

import re
from typing import Any

from shieldgym.shields.base import Shield
from shieldgym.shields.provenance import Json

_PROMISES = {
    "sampled": "an approximation from samples; not proven",
    "refined": "sampled, then repaired until a search found no leak; not proven",
    "certified": "proven by interval arithmetic, under its assumptions",
    "exact": "computed from every transition of a finite model, under its assumptions",
    "statistical": "from confidence bounds on sampled frequencies; not proven",
    "predictive": "each action is first played out in a copy, with a way back; not proven",
}


def guarantee(shield: Shield) -> str:
    """One line on how far a shield can be trusted."""
    method, assumptions = shield.spec.provenance.method, shield.spec.provenance.assumptions
    if method is None or method not in _PROMISES:
        return "unknown: the file does not say how the shield was made"
    if (shield.spec.provenance.check or {}).get("result") == "failed":
        return f"{method}: it failed the reality check, so it promises nothing"
    listed = f" ({'; '.join(map(str, assumptions))})" if assumptions else ""
    bound = "" if shield.risk is None else f"{risk_promise(shield)}; "
    return f"{method}: {bound}{_PROMISES[method]}{listed}"


def risk_promise(shield: Shield) -> str:
    """The bound of a shield that has one, in words."""
    record = shield.spec.provenance.risk or {}
    sure = f", with confidence {record['confidence']}" if "confidence" in record else ""
    return f"a risk of at most {shield.risk:g} in {record.get('horizon')} steps{sure}"


def reality(shield: Shield) -> str:
    """One line on what the reality check found."""
    return check_words(shield.spec.provenance.check or {})


def check_words(check: Json) -> str:
    """The record of a reality check, in words."""
    result = str(check.get("result", "not run"))
    if "steps" in check:
        result += f": {check.get('unsafe_runs')} of {check.get('runs')} runs unsafe"
        result += f", in {check['steps']} steps"
    result += f", since {check['reason']}" if "reason" in check else ""
    result += f", after {check['repaired']} repairs" if "repaired" in check else ""
    findings = check.get("findings")
    return ". ".join(
        [result, " ".join(map(str, findings))] if isinstance(findings, list) else [result]
    )


def summarize(shield: Shield) -> dict[str, Any]:
    """The facts about a shield, as JSON data."""
    spec = shield.spec
    return {
        **shield.facts(),
        "variables": list(spec.names),
        "actions": list(spec.actions.names),
        "safe": None if spec.safe is None else str(spec.safe),
        "guarantee": guarantee(shield),
        "assumptions": shield.assumptions,
        "reality_check": reality(shield),
        **({} if shield.risk is None else {"risk": shield.risk}),
        "provenance": shield.provenance,
    }


def summary_rows(shield: Shield) -> list[tuple[str, str]]:
    """The facts about a shield, as rows of a title and a text."""
    facts, rows = summarize(shield), shield.describe()
    omitted = f" (omitted: {', '.join(facts['omitted'])})" if facts.get("omitted") else ""
    place = sum(title in ("Shield", "") for title, _ in rows)
    rows[place:place] = [
        ("State", ", ".join(facts["variables"]) + omitted),
        ("Actions", shield.spec.actions.describe([True] * shield.n_actions)),
    ]
    rule = re.sub(r"\bterminated != 0\b(?!\.)", "terminated", facts["safe"] or "not recorded")
    rows += [("Safe", rule), ("Guarantee", facts["guarantee"])]
    rows += [("" if i else "Assumptions", text) for i, text in enumerate(facts["assumptions"])]
    rows += [("Reality check", facts["reality_check"])]
    for key, value in sorted(facts["provenance"].items()):
        if key not in ("method", "assumptions", "check", "probes", "constants") and value != {}:
            rows.append((key.replace("_", " ").capitalize(), _inline(value)))
    return rows


def _inline(value: object) -> str:
    if not isinstance(value, dict):
        return str(value)
    entries = {
        k: f"({_inline(v)})" if isinstance(v, dict) else v
        for k, v in value.items()
        if v != {} and k != "starts"
    }
    return ", ".join(f"{key}={entry}" for key, entry in entries.items() if entry is not None)
