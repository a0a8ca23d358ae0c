"""A batch as plain data, and back."""

from dataclasses import replace
from typing import Any

from varred_core.laws.points import Points
from varred_core.models.integrand import Batch


def stored(batch: Batch) -> dict[str, Any]:
    points = batch.points
    if points is None:
        return vars(batch)
    form = {"normals": points.normals} if points.given_as_normals else {"uniforms": points.uniforms}
    return vars(batch) | {"points": form}


def restored(fields: dict[str, Any]) -> Batch:
    return replace(Batch(**fields), points=fields["points"] and Points(**fields["points"]))
