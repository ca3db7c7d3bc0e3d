"""Conversion of plans to JSON and plain arrays, and back. Only the types listed here are ever built from a file.

The tags and field names are the stored format. A new field needs a default, and earlier versions refuse the
plans that have it. Any other change needs a new format number and a migration in saving.py.
"""

import dataclasses
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp

from hedgewatt.labels import Block, Labels, Layout
from hedgewatt.plans.plan import Decisions, Diagnosis, Estimate, Plan, Reduction
from hedgewatt.plans.rolling import RollingPolicy
from hedgewatt.plans.rules import AffineRule
from hedgewatt.plans.sddp import CutPool, SddpPolicy, Stage, StageChain, State
from hedgewatt.plans.sheets import Chart, Sheet
from hedgewatt.program.information import InformationSets
from hedgewatt.program.program import Curvature, Followers, Payments, Products, Program
from hedgewatt.uncertainty.bounded_support import BoundedSupport
from hedgewatt.uncertainty.distributions import AutoregressiveProcess, Discrete, Gaussian
from hedgewatt.uncertainty.joint import JointDistribution, Outcomes
from hedgewatt.uncertainty.support import Support

_TYPES: dict[str, type] = {
    "plan": Plan,
    "decisions": Decisions,
    "diagnosis": Diagnosis,
    "estimate": Estimate,
    "reduction": Reduction,
    "chart": Chart,
    "sheet": Sheet,
    "program": Program,
    "information": InformationSets,
    "products": Products,
    "layout": Layout,
    "block": Block,
    "knowledge": JointDistribution,
    "outcomes": Outcomes,
    "support": Support,
    "scenarios": Discrete,
    "normal": Gaussian,
    "autoregressive": AutoregressiveProcess,
    "bounded": BoundedSupport,
    "curvature": Curvature,
    "followers": Followers,
    "payments": Payments,
    "rule": AffineRule,
    "replanning": RollingPolicy,
    "cuts": SddpPolicy,
    "chain": StageChain,
    "stage": Stage,
    "state": State,
    "pool": CutPool,
}
_TAGS = {kind: tag for tag, kind in _TYPES.items()}


class UnknownNameError(Exception):
    """A file holds a type or a field that this version does not have. Ignoring it could change the plan."""


def encode(value: Any, arrays: dict[str, np.ndarray]) -> Any:
    """Return `value` as JSON data. Its arrays are added to `arrays`, and the data refers to them by name."""
    if tag := _TAGS.get(type(value)):
        fields = {key: encode(getattr(value, name), arrays) for key, name in _stored_fields(type(value)).items()}
        return {"type": tag, **fields}
    if isinstance(value, np.ndarray):
        name = f"a{len(arrays)}"
        arrays[name] = value
        return {"type": "array", "name": name}
    if isinstance(value, sp.csr_array):
        parts = encode([value.data, value.indices, value.indptr], arrays)
        return {"type": "sparse", "shape": [int(size) for size in value.shape], "parts": parts}
    if isinstance(value, pd.Index):
        return _encode_labels(value)
    if isinstance(value, Mapping):
        return {"type": "mapping", "items": {name: encode(item, arrays) for name, item in value.items()}}
    if isinstance(value, list | tuple):
        return [encode(item, arrays) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return {"type": "float", "text": str(value)}
    return value.item() if isinstance(value, np.generic) else value


def decode(data: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """Rebuild the value that `encode` turned into `data` and `arrays`. Lists come back as tuples."""
    if isinstance(data, list):
        return tuple(decode(item, arrays) for item in data)
    if not isinstance(data, dict):
        return data
    match data["type"]:
        case "array":
            return arrays[data["name"]]
        case "sparse":
            matrix = sp.csr_array(decode(data["parts"], arrays), shape=tuple(data["shape"]))
            matrix.check_format(full_check=True)
            return matrix
        case "labels":
            return _decode_labels(data)
        case "mapping":
            return {name: decode(item, arrays) for name, item in data["items"].items()}
        case "float":
            return float(data["text"])
    if (tag := data["type"]) not in _TYPES:
        raise UnknownNameError(f'the type "{tag}"')
    fields = _stored_fields(_TYPES[tag])
    if unknown := sorted(data.keys() - fields.keys() - {"type"}):
        raise UnknownNameError(f'the field "{unknown[0]}" of "{tag}"')
    return _TYPES[tag](**{name: decode(data[key], arrays) for key, name in fields.items() if key in data})


def _stored_fields(kind: type) -> dict[str, str]:
    """The name of each stored field of a dataclass, by its key in the file."""
    names = [field.name for field in dataclasses.fields(kind) if field.metadata.get("stored", True)]
    return {name.lstrip("_"): name for name in names}


def _encode_labels(labels: Labels) -> dict[str, Any]:
    head = {"type": "labels", "name": labels.name}
    if isinstance(labels, pd.MultiIndex):
        return head | {"levels": [_encode_labels(labels.get_level_values(at)) for at in range(labels.nlevels)]}
    if isinstance(labels, pd.DatetimeIndex):
        zone = None if labels.tz is None else str(labels.tz)
        return head | {"moments": [moment.isoformat() for moment in labels], "zone": zone}
    values = [label if isinstance(label, str | int | float) else str(label) for label in labels.tolist()]
    if isinstance(labels, pd.PeriodIndex | pd.TimedeltaIndex):
        return head | {"values": values, "dtype": str(labels.dtype)}
    return head | {"values": values}


def _decode_labels(data: dict[str, Any]) -> Labels:
    labels: Labels
    if "levels" in data:
        labels = pd.MultiIndex.from_arrays([_decode_labels(level) for level in data["levels"]])
    elif "moments" in data:
        moments = pd.to_datetime(data["moments"], format="ISO8601", utc=data["zone"] is not None)
        labels = moments if data["zone"] is None else moments.tz_convert(data["zone"])
    else:
        labels = pd.Index(data["values"], dtype=data.get("dtype"))
    labels.name = data["name"]
    return labels
