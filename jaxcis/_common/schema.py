"""Check a document against a pydantic schema, and put its first fault in our own words.

In a schema, the last string of a field's `Annotated` says what is wanted there. A validator that
raises ValueError may give it a text, which is added in brackets to what came.

Importing pydantic is slow, so this module and the schemas are imported only to read a file.
"""

import difflib
from collections.abc import Callable, Iterable
from typing import Any, get_args, get_origin

from pydantic import ValidationError, create_model
from pydantic.fields import FieldInfo

from jaxcis._common.text import printable, shown


def table(required: dict[str, Any], optional: dict[str, Any] | None = None, **config: Any) -> Any:
    """A strict model with these fields. Keys of one type may share an entry, as "x y" does."""
    fields: dict[str, Any] = {}
    for part, default in ((required, ...), (optional or {}, None)):
        fields |= {key: (kind, default) for keys, kind in part.items() for key in keys.split()}
    return create_model("Table", __cls_kwargs__={"strict": True, **config}, **fields)


def validated(schema: Any, given: Any, missing: Callable[..., str], context: Any = None) -> Any:
    """`given` as a `schema`, or a ValueError. `missing(key, wanted)` words an absent key."""
    try:
        return schema.model_validate(given, context=context)
    except ValidationError as error:
        # A misspelt key is also a missing one, and the spelling is the better news.
        fault = min(error.errors(), key=lambda each: each["type"] != "extra_forbidden")
    keys: list[str] = []
    # The location may go on into a list or a union, but the message is about the whole entry.
    for key in fault["loc"]:
        if get_origin(schema) is dict:
            field = FieldInfo.from_annotation(get_args(schema)[1])
        elif not hasattr(schema, "model_fields"):
            break
        elif (field := schema.model_fields.get(key)) is None:
            raise ValueError(unknown("key", key, schema.model_fields))
        schema, given, keys = field.annotation, given.get(key), [*keys, printable(key)]
    wanted = next((each for each in reversed(field.metadata) if isinstance(each, str)), "an object")
    if fault["type"] == "missing":
        raise ValueError(missing(".".join(keys), wanted))
    detail = str(fault.get("ctx", {}).get("error", "")).rstrip(".")
    came = shown(given) + (f" ({printable(detail)})" if detail else "")
    raise ValueError(f"{'.'.join(keys)} must be {wanted}; got {came}.")


def unknown(what: str, given: Any, names: Iterable[str]) -> str:
    folded = {name.lower(): name for name in names}
    near = difflib.get_close_matches(str(given).lower(), folded, 1)
    guess = f" Did you mean {folded[near[0]]!r}?" if near else ""
    return f"unknown {what} {shown(given)}.{guess} Choose from {', '.join(names)}."
