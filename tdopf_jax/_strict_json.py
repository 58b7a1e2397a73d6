"""JSON that every parser takes: null stands for NaN and infinity."""

from typing import Any

import orjson


def to_json(value: Any) -> str:
    return orjson.dumps(value, default=lambda array: array.tolist()).decode()


def strict(value: Any) -> Any:
    """As the plain values that its JSON gives back."""
    return orjson.loads(to_json(value))
