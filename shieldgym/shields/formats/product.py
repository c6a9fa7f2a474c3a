"""Reads and checks the file of a product shield."""

from dataclasses import replace
from typing import Any

from shieldgym.errors import ShieldGymError, require_choice
from shieldgym.shields.formats.fields import field, items, optional
from shieldgym.shields.formats.native import from_document, read_spec
from shieldgym.shields.partition import PartitionShield
from shieldgym.shields.product import REGIONS, ProductShield
from shieldgym.spec.components import Components


def read_product(document: dict[str, Any]) -> ProductShield:
    spec, record = read_spec(document), field(document, "components", dict)
    require_choice("action space", spec.actions.space, ("multidiscrete", "multibinary"))
    sizes, starts = (tuple(items(record, key, int)) for key in ("sizes", "starts"))
    joint = Components(sizes, starts, spec.actions.space)
    if (actions := joint.actions()).values != spec.actions.values:
        raise ShieldGymError("The actions are not those of the components.")
    documents: list[dict[str, Any]] = []
    parts, components = [], []
    for entry in field(document, "parts", list):
        own = dict(field(entry, "shield", dict))
        require_choice("kind of part", field(own, "kind", str), ("grid", "tree"))
        if (first := optional(entry, "regions_of", int)) is not None:
            if not 0 <= first < len(documents):
                raise ShieldGymError(
                    f"A part has the regions of part {first}, which is not before it."
                )
            own |= {key: x for key, x in documents[first].items() if key in REGIONS}
        documents.append(own)
        parts.append(part := from_document(own))
        assert isinstance(part, PartitionShield)
        components.append(items(entry, "components", int))
    actions = replace(actions, names=spec.actions.names)
    return ProductShield(replace(spec, actions=actions), joint, parts, components)  # type: ignore[arg-type]
