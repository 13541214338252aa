"""What a newer OpenAPI document would break for a client written against an older one.

A request that was valid must stay valid, and a reply must keep all that it had.
"""

_TIGHTER = {
    **dict.fromkeys(
        ["minimum", "exclusiveMinimum", "minLength", "minItems"], lambda old, new: new > old
    ),
    **dict.fromkeys(
        ["maximum", "exclusiveMaximum", "maxLength", "maxItems"], lambda old, new: new < old
    ),
    "pattern": lambda old, new: new != old,
}


def breaking_changes(old, new):
    return list(_Comparison(old, new).operations())


class _Comparison:
    def __init__(self, old, new):
        self.old, self.new = old, new

    def operations(self):
        for path, methods in self.old["paths"].items():
            for method, before in methods.items():
                where, after = (
                    f"{method.upper()} {path}",
                    self.new["paths"].get(path, {}).get(method),
                )
                if after is None:
                    yield f"{where}: removed"
                    continue
                if before["operationId"] != after["operationId"]:
                    yield f"{where}: operationId changed"
                yield from self.schemas(_request(before), _request(after), where, is_request=True)
                for status, reply in before["responses"].items():
                    for media, content in reply.get("content", {}).items():
                        kept = after["responses"].get(status, {}).get("content", {}).get(media)
                        if kept is None:
                            yield f"{where} {status}: {media} removed"
                        else:
                            yield from self.schemas(
                                content["schema"], kept["schema"], f"{where} {status}"
                            )

    def schemas(self, before, after, where, is_request=False):
        olds, news = _variants(self.old, before), _variants(self.new, after)
        if is_request and "default" in before and before["default"] != after.get("default"):
            yield f"{where}: default changed"
        # Each old form of a request must still be taken. Each form of a reply must be one that was
        # possible before, except that a tagged union may gain members, as an enumeration may.
        for each in olds if is_request else news:
            pairs = [
                (each, other) if is_request else (other, each)
                for other in (news if is_request else olds)
            ]
            outcomes = [
                list(self.variant(*pair, where, is_request))
                for pair in pairs
                if _alike(*pair, is_request)
            ]
            if outcomes:
                yield from min(outcomes, key=len)
            elif is_request or _tag(each) is None:
                yield f"{where}: type changed"

    def variant(self, before, after, where, is_request):
        was_required, is_required = (set(each.get("required", [])) for each in (before, after))
        if is_request:
            yield from (f"{where}.{name}: now required" for name in is_required - was_required)
            for name, is_tighter in _TIGHTER.items():
                if name in after and (name not in before or is_tighter(before[name], after[name])):
                    yield f"{where}: {name} tightened"
            if "enum" in after and not set(before.get("enum", [None])) <= set(after["enum"]):
                yield f"{where}: a value is no longer allowed"
        else:
            optional = (was_required - is_required) & set(after.get("properties", {}))
            yield from (f"{where}.{name}: may now be absent" for name in optional)
        for name, field in before.get("properties", {}).items():
            if name not in after.get("properties", {}):
                yield f"{where}.{name}: removed"
            else:
                yield from self.schemas(
                    field, after["properties"][name], f"{where}.{name}", is_request
                )
        for part in ("items", "additionalProperties"):
            if isinstance(before.get(part), dict) and isinstance(after.get(part), dict):
                yield from self.schemas(before[part], after[part], f"{where}[]", is_request)


def _request(operation):
    """The parameters and the body, as the fields of one object."""
    fields = {p["name"]: (p["schema"], p.get("required")) for p in operation.get("parameters", [])}
    body = operation.get("requestBody", {})
    for media, content in body.get("content", {}).items():
        fields[f"({media})"] = content["schema"], body.get("required")
    return {
        "type": "object",
        "properties": {name: schema for name, (schema, _) in fields.items()},
        "required": [name for name, (_, is_required) in fields.items() if is_required],
    }


def _variants(document, schema):
    if "$ref" in schema:
        return _variants(
            document, document["components"]["schemas"][schema["$ref"].rpartition("/")[2]]
        )
    if members := schema.get("anyOf") or schema.get("oneOf"):
        return [variant for member in members for variant in _variants(document, member)]
    if isinstance(schema.get("type"), list):
        return [{**schema, "type": kind} for kind in schema["type"]]
    return [{**schema, "enum": [schema["const"]]} if "const" in schema else schema]


def _tag(schema):
    return schema.get("properties", {}).get("type", {}).get("const")


def _alike(before, after, is_request):
    narrow, wide = (before, after) if is_request else (after, before)
    kinds = narrow.get("type"), wide.get("type")
    return (kinds[1] in (kinds[0], None) or kinds == ("integer", "number")) and _tag(
        before
    ) == _tag(after)
