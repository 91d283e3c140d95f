"""OpenAPI, made from the same structs that parse requests and write replies."""

from typing import Any

import msgspec
from drf_spectacular.utils import OpenApiParameter, OpenApiResponse, extend_schema

from common.api.failures import Failure
from common.errors import Refused
from common.shapes import Number, convert

_FAILURES = {
    400: "The request is malformed.",
    401: "No valid key.",
    403: "The key's role or subtree does not allow this.",
    404: "Nothing of that name is in the key's subtree.",
    413: "The body is too large.",
    503: "A server is away or the runtime is being rebuilt. Send the same request again.",
}

_components: dict[str, Any] = {}
_body_is_optional: set[str] = set()


def describe(
    operation: str,
    replies: dict[int, Any],
    *,
    body: Any = None,
    needs_body: bool = False,  # although no one of its fields is required
    text_body: bool = False,
    query: type[msgspec.Struct] | None = None,
) -> Any:
    """Decorate a view's method. Its docstring is the description."""
    request = {"application/json": _schema(body)} if body else {}
    if body and not needs_body and _takes_nothing(body):
        _body_is_optional.add(operation)
    if text_body:
        request["text/plain"] = {"type": "string"}
    responses = {status: OpenApiResponse(_schema(Failure), text) for status, text in _FAILURES.items()}
    responses |= {status: OpenApiResponse(_schema(shape)) for status, shape in replies.items()}
    return extend_schema(
        operation_id=operation, request=request or None, responses=responses, parameters=_parameters(query)
    )


def add_components(result: dict[str, Any], **_: Any) -> dict[str, Any]:
    """A drf-spectacular hook."""
    result["components"]["schemas"] = dict(sorted(_components.items()))
    result["components"]["securitySchemes"] = {"key": {"type": "http", "scheme": "bearer"}}
    result["security"] = [{"key": []}]
    for path in result["paths"].values():
        for operation in path.values():
            operation.pop("security", None)
            if body := operation.get("requestBody"):
                body["required"] = operation["operationId"] not in _body_is_optional
    return result


def _takes_nothing(shape: Any) -> bool:
    """No body stands for {}."""
    try:
        convert({}, shape)
    except Refused:
        return False
    return True


def _schema(shape: Any) -> dict[str, Any]:
    (schema,), components = msgspec.json.schema_components(
        [shape], schema_hook=_number_schema, ref_template="#/components/schemas/{name}"
    )
    for name, component in components.items():
        assert _components.setdefault(name, component) == component, f"two structs are named {name}"
    return schema


def _number_schema(kind: type[Number]) -> dict[str, Any]:
    text = {"type": "string", "pattern": r"^-?[0-9]{1,30}(\.[0-9]{1,30})?$"}
    return {
        "anyOf": [text, {"type": "number", "minimum": -1e99, "maximum": 1e99}],
        "description": kind.description,
    }


def _parameters(query: type[msgspec.Struct] | None) -> list[OpenApiParameter]:
    found = []
    for field in msgspec.structs.fields(query) if query else ():
        schema = _schema(field.type)
        # A query string has no null.
        choices = [choice for choice in schema.get("anyOf", [schema]) if choice != {"type": "null"}]
        schema = choices[0] if len(choices) == 1 else {"anyOf": choices}
        found.append(OpenApiParameter(field.encode_name, schema, required=field.required))
    return found
