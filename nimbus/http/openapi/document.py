"""The OpenAPI document, made from the routes' own access rules and types."""

import inspect
import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
from msgspec import Struct

from nimbus import __version__
from nimbus.http.guard.routing import Route
from nimbus.http.wire.problems import PHRASES, ProblemDocument

Json = dict[str, Any]

_REFERENCE = "#/components/schemas/{name}"
_FORMATS = ("application/json", "application/msgpack")
_FILES = ("text/csv", "application/x-ndjson")
_BEARERS = {
    "credential": "An access token or an API key.",
    "session": "An access token.",
    "operator": "The operator token.",
    "gateway": "The gateway token.",
}
_LIMIT_HEADERS = {
    f"X-RateLimit-{name}": {"description": about, "schema": {"type": "integer"}}
    for name, about in (
        ("Limit", "The size of the limit that refused, or else of the one with the least left."),
        ("Remaining", "What is left of that limit."),
        ("Reset", "Unix seconds at which it is whole again."),
    )
}
_RETRY_AFTER = {"Retry-After": {"required": True, "schema": {"type": "integer"}}}


def _errors(route: Route) -> dict[int, list[str]]:
    who, changes = route.access.who, route.method != "GET"
    errors = {400: ["invalid_request"], 431: ["headers_too_large"]}
    errors[503] = ["overloaded", "storage_unavailable", "unavailable"]
    if who != "anyone":
        errors[401] = ["credentials_missing", "token_invalid"]
    if who in ("credential", "session"):
        errors[401] += ["token_expired", "token_revoked", "token_disabled"]
        errors[403] = ["insufficient_scope", "workspace_forbidden", "ip_forbidden"]
        errors[403] += ["two_factor_required", "sso_required", "tier_required"]
        errors[429] = ["rate_limited"]
    if route.access.demand is not None:
        errors[403].append("workspace_suspended")
        errors[429].append("quota_exceeded")
    if "<" in route.path:
        errors[404] = ["not_found"]
    if changes:
        errors |= {408: ["request_timeout"], 409: ["conflict"], 413: ["body_too_large"]}
    for status, code in route.errors:
        if code not in errors.setdefault(status, []):
            errors[status].append(code)
    return dict(sorted(errors.items()))


def _parameters(route: Route, query: Json) -> list[Json]:
    parameters = [
        {"name": name, "in": "path", "required": True, "schema": {"type": "string"}}
        for name in re.findall(r"<(\w+)>", route.path)
    ]
    headers = list(route.convention.headers) if route.convention else []
    if route.access.who == "credential" and "<workspace_id>" not in route.path:
        headers.append("X-Workspace-Id")
    parameters += [{"name": name, "in": "header", "schema": {"type": "string"}} for name in headers]
    return parameters + [
        {"name": name, "in": "query", "required": name in query["required"], "schema": schema}
        for name, schema in query["properties"].items()
    ]


def _content(schema: Json) -> Json:
    return {media_type: {"schema": schema} for media_type in _FORMATS}


def _operation(route: Route, subject: str, schemas: Mapping[Any, Json], components: Json) -> Json:
    def fields_of(shape: Any) -> Json:
        return dict(components[schemas[shape]["$ref"].rpartition("/")[2]])

    shapes, access = route.shapes, route.access
    limited = _LIMIT_HEADERS if access.who in ("credential", "session") else {}
    success: Json = {"description": PHRASES[route.status], "headers": limited}
    if shapes.answer is str:
        success["content"] = {"text/html": {"schema": {"type": "string"}}}
    elif shapes.answer is bytes:
        files = _FILES if "format" in fields_of(shapes.query)["properties"] else _FILES[:1]
        success["content"] = {media_type: {"schema": {"type": "string"}} for media_type in files}
    elif route.status != 204:
        success["content"] = _content(schemas[shapes.answer])
    responses = {str(route.status): success}
    for status, codes in _errors(route).items():
        schema = {"allOf": [schemas[ProblemDocument], {"properties": {"code": {"enum": codes}}}]}
        responses[str(status)] = {
            "description": ", ".join(codes),
            "headers": limited | (_RETRY_AFTER if status in (429, 503) else {}),
            "content": {"application/problem+json": {"schema": schema}},
        }
    words = re.findall(r"[a-z0-9]+", route.name.replace("/api/v1", "").lower())
    scopes = [access.scope] if access.scope else []
    operation: Json = {
        "operationId": "_".join(words),
        "summary": route.handler.__name__.replace("_", " ").capitalize(),
        "description": " ".join(
            filter(None, [inspect.getdoc(route.handler), _describe_access(route)])
        ),
        "tags": [subject],
        "security": [] if access.who == "anyone" else [{access.who: scopes}],
        "parameters": _parameters(route, fields_of(shapes.query)),
        "responses": responses,
    }
    if (body := fields_of(shapes.body))["properties"]:
        operation["requestBody"] = {
            "required": bool(body["required"]),
            "content": _content(schemas[shapes.body]),
        }
    return operation


def _describe_access(route: Route) -> str:
    access = route.access
    if access.who == "anyone":
        return "Takes no credential."
    needs = f"Takes {_BEARERS[access.who][0].lower()}{_BEARERS[access.who][1:-1]}"
    if access.scope:
        needs += f", with the scope {access.scope}"
    if access.unnarrowed:
        needs += ", not narrowed below admin:* or the user's role"
    if route.convention:
        needs += ". Answers any method as it does GET"
    return needs + (". Succeeds over the rate limit." if access.urgent else ".")


def openapi_document(routes_by_subject: Mapping[str, Sequence[Route]]) -> Json:
    routes = [route for group in routes_by_subject.values() for route in group]
    shapes = list(
        dict.fromkeys([ProblemDocument, *(shape for route in routes for shape in route.shapes)])
    )
    references, components = msgspec.json.schema_components(shapes, ref_template=_REFERENCE)
    schemas = dict(zip(shapes, references, strict=True))
    for route in routes:
        if isinstance(route.shapes.body, type) and issubclass(route.shapes.body, Struct):
            components[route.shapes.body.__name__]["additionalProperties"] = False
    paths: dict[str, Json] = {}
    for subject, group in routes_by_subject.items():
        for route in group:
            path = route.path.replace("<", "{").replace(">", "}")
            if "." in path or path.count("/") == 2:  # files and probes have no trailing slash
                path = path.removesuffix("/")
            operation = _operation(route, subject, schemas, components)
            paths.setdefault(path, {})[route.method.lower()] = operation
    bearers = {
        name: {"type": "http", "scheme": "bearer", "description": about}
        for name, about in _BEARERS.items()
    }
    return {
        "openapi": "3.1.0",
        "info": {"title": "Nimbus", "version": __version__},
        "paths": paths,
        "components": {"schemas": components, "securitySchemes": bearers},
    }
