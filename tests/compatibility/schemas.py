"""What a client written for one OpenAPI document would find broken under another."""

_PROSE = ("description", "summary", "title", "example", "examples")
_LOWER = ("minimum", "exclusiveMinimum", "minItems", "minLength", "minProperties")
_UPPER = ("maximum", "exclusiveMaximum", "maxItems", "maxLength", "maxProperties")


def without_prose(value, names=False):
    """With `names`, the keys are those of fields, and one may be called `title`."""
    if isinstance(value, list):
        return [without_prose(item) for item in value]
    if not isinstance(value, dict):
        return value
    return {
        key: without_prose(item, key == "properties" and not names)
        for key, item in value.items()
        if names or key not in _PROSE
    }


def breaks(old, new):
    return list(_Comparison(old, new).documents())


class _Comparison:
    def __init__(self, old, new):
        self._old, self._new = old, new

    def documents(self):
        for name, scheme in self._old["components"]["securitySchemes"].items():
            if not scheme.items() <= self._new["components"].get("securitySchemes", {}).get(name, {}).items():
                yield f"the security scheme {name} has changed"
        for path, operations in self._old["paths"].items():
            for method, old in operations.items():
                if new := self._new["paths"].get(path, {}).get(method):
                    yield from self._operation(old, new, f"{method.upper()} {path}")
                else:
                    yield f"{method.upper()} {path} is gone"

    def _operation(self, old, new, place):
        if old["operationId"] != new.get("operationId"):
            yield f"{place} has another operationId"
        if any(way not in new.get("security", [{}]) for way in old.get("security", [{}])):
            yield f"{place} needs other credentials"
        yield from self._schema(_parameters(old), _parameters(new), f"{place} parameters", True)
        before, after = old.get("requestBody", {}), new.get("requestBody", {})
        if after.get("required") and not before.get("required"):
            yield f"{place} now needs a body"
        yield from self._content(before, after, f"{place} request", True)
        for status, response in old["responses"].items():
            if status in new["responses"]:
                yield from self._content(response, new["responses"][status], f"{place} {status}", False)
            else:
                yield f"{place} {status} is gone"

    def _content(self, old, new, place, request):
        for kind, content in old.get("content", {}).items():
            if kind in new.get("content", {}):
                schemas = content.get("schema", {}), new["content"][kind].get("schema", {})
                yield from self._schema(*schemas, f"{place} {kind}", request)
            else:
                yield f"{place} {kind} is gone"

    def _schema(self, old, new, place, request, within=()):
        """Each old alternative needs a new one that serves for it. A response may gain no type, null included."""
        if (old, new) in within:
            return
        before, after = _alternatives(old, self._old), _alternatives(new, self._new)
        for one in before:
            others = [other for other in after if _holds(other, one, request)]
            found = [list(self._plain(one, other, place, request, (*within, (old, new)))) for other in others]
            yield from min(found, key=len, default=[f"{place} is no longer of type {one.get('type')}"])
        for other in () if request else after:
            if not any(_holds(one, other, True) for one in before):
                yield f"{place} may now be of type {other.get('type')}"

    def _plain(self, old, new, place, request, within):
        before, after = _values(old), _values(new)
        if after is not None and (request if before is None else not set(before) <= set(after)):
            yield f"{place} took {before or 'any value'}, and now only {after}"
        for name, field in old.get("properties", {}).items():
            if name in new.get("properties", {}):
                yield from self._schema(field, new["properties"][name], f"{place}.{name}", request, within)
            else:
                yield f"{place}.{name} is gone"
        if "items" in old or (request and "items" in new):
            yield from self._schema(old.get("items", {}), new.get("items", {}), f"{place}[]", request, within)
        needed, needs = set(old.get("required", ())), set(new.get("required", ()))
        for name in sorted(needs - needed if request else needed - needs):
            yield f"{place}.{name} is now {'required' if request else 'optional'}"
        # A request must be bound no tighter than it was, and a response no looser.
        wide, narrow = (new, old) if request else (old, new)
        for key in wide.keys() & {*_LOWER, *_UPPER, "format", "pattern", "multipleOf"}:
            if key not in narrow or not _implies(key, narrow[key], wide[key]):
                yield f"{place} had {key} {old.get(key)}, and now {new.get(key)}"
        if request and "default" in old and old["default"] != new.get("default"):
            yield f"{place} has another default"
        if request and new.get("additionalProperties") is False and old.get("additionalProperties") is not False:
            yield f"{place} now refuses other fields"


def _parameters(operation):
    """As the schema of one object."""
    named = {f"{x['in']}:{x['name']}": x for x in operation.get("parameters", ())}
    return {
        "properties": {name: x["schema"] for name, x in named.items()},
        "required": [name for name, x in named.items() if x.get("required")],
    }


def _alternatives(schema, document):
    if "$ref" in schema:
        return _alternatives(document["components"]["schemas"][schema["$ref"].rpartition("/")[2]], document)
    if parts := schema.get("anyOf") or schema.get("oneOf"):
        return [one for part in parts for one in _alternatives(part, document)]
    if isinstance(schema.get("type"), list):
        return [schema | {"type": kind} for kind in schema["type"]]
    return [schema]


def _holds(wide, narrow, widening):
    types = wide.get("type"), narrow.get("type")
    return types[0] == types[1] or (widening and (types[0] is None or types == ("number", "integer")))


def _values(schema):
    return [schema["const"]] if "const" in schema else schema.get("enum")


def _implies(key, narrow, wide):
    return narrow >= wide if key in _LOWER else narrow <= wide if key in _UPPER else narrow == wide
