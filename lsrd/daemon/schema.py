"""The configuration's JSON Schema, for editors. Rules that span keys are `lsrd check`'s alone."""

from typing import Any

from msgspec import inspect

from lsrd.core.units import Dscp, Duration, Rate
from lsrd.daemon.config import Config

Schema = dict[str, Any]

_NUMBER = r"^\s*[0-9]+(\.[0-9]+)?\s*"
_PLAIN: dict[type, Schema] = {
    inspect.BoolType: {"type": "boolean"},
    inspect.IntType: {"type": "integer"},
    inspect.FloatType: {"type": "number"},
    inspect.StrType: {"type": "string"},
    inspect.AnyType: {},
}


def _any_case(words: list[str]) -> str:
    def spell(c: str) -> str:
        return f"[{c.lower()}{c.upper()}]" if c.isalpha() else f"[{c}]"

    return "(" + "|".join("".join(map(spell, word)) for word in words) + ")"


_CUSTOM: dict[type, Schema] = {
    Rate: {
        "description": 'A rate, such as "2Mbit/s", "2 Mbps" or "2M".',
        "anyOf": [
            {"type": "string", "pattern": _NUMBER + r"[kKmMgG]?([bB][A-Za-z/]*)?\s*$"},
            {"const": 0},
        ],
    },
    Duration: {
        "description": 'A duration, such as "500ms", "30s" or "2min", or a number of seconds.',
        "type": ["string", "number"],
        "pattern": _NUMBER + _any_case(["ms", "s", "sec", "min", "h"]) + r"?\s*$",
        "minimum": 0,
    },
    Dscp: {"type": ["string", "integer"], "minimum": 0, "maximum": 63},
}


def config_schema() -> Schema:
    head = {"$schema": "https://json-schema.org/draft/2020-12/schema", "title": "lsrd.toml"}
    return head | _schema(inspect.type_info(Config))


def _schema(kind: inspect.Type) -> Schema:
    match kind:
        case inspect.StructType(fields=fields):
            table = {
                "type": "object",
                "properties": {field.encode_name: _field(field) for field in fields},
                "additionalProperties": False,
            }
            required = [field.encode_name for field in fields if field.required]
            return table | ({"required": required} if required else {})
        case inspect.UnionType(types=types):
            choices = [_schema(each) for each in types if not isinstance(each, inspect.NoneType)]
            return choices[0] if len(choices) == 1 else {"anyOf": choices}
        case inspect.VarTupleType(item_type=item):
            return {"type": "array", "items": _schema(item)}
        case inspect.DictType():
            return {"type": "object"}
        case inspect.LiteralType(values=values):
            words = sorted(map(str, values))
            return {
                "anyOf": [{"enum": words}, {"type": "string", "pattern": f"^{_any_case(words)}$"}]
            }
        case inspect.CustomType(cls=cls):
            return _CUSTOM.get(cls, {"type": "string"})
    return _PLAIN[type(kind)]


def _field(field: inspect.Field) -> Schema:
    """A rate's default is left out, as a bare number is no way to write one."""
    default = field.default
    shown = type(default) in (bool, int, str) or isinstance(default, Duration)
    return _schema(field.type) | ({"default": default} if shown else {})
