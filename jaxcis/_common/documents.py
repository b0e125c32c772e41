"""Results as JSON documents."""

from __future__ import annotations

import json
import math
from typing import Any


def to_json(document: Any, indent: int | None = 2) -> str:
    """Strict JSON in ASCII, with null for every number that is not finite."""
    return json.dumps(plain(document), indent=indent, allow_nan=False)


def plain(item: Any) -> Any:
    if isinstance(item, dict):
        return {str(name): plain(value) for name, value in item.items()}
    if isinstance(item, list | tuple):
        return [plain(value) for value in item]
    if hasattr(item, "tolist"):
        return plain(item.tolist())
    return None if isinstance(item, float) and not math.isfinite(item) else item
