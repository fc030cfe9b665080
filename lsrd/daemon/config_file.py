"""Reading a configuration file, and saying plainly what is wrong with a bad one."""

import codecs
import re
import tomllib
from collections.abc import Callable
from functools import cache
from ipaddress import IPv4Address, IPv4Network
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect
from msgspec.structs import replace

from lsrd.core.units import (
    Dscp,
    Duration,
    Rate,
    Secret,
    parse_dscp,
    parse_duration,
    parse_rate,
    suggest,
)
from lsrd.daemon.config import Config, ConfigError
from lsrd.daemon.plugins import load_backend
from lsrd.ldp.filters import Rule
from lsrd.rsvp.settings import Moment, PathHop
from lsrd.te.settings import Topology
from lsrd.wire.address import AnyAddress, AnyPrefix, format_prefix, parse_address, parse_prefix

T = TypeVar("T")

_type_info: Callable[[Any], inspect.Type] = cache(inspect.type_info)
_LARGEST_FILE = 32 << 20
_UNDECODED = re.compile("[\udc80-\udcff]")
_TYPE_NAMES = {
    "str": "text in quotes",
    "int": "a whole number",
    "float": "a fraction",
    "bool": "true or false",
    "array": "a list in [brackets]",
    "object": "a table",
}


def load_config(path: Path) -> Config:
    config = _load(path, parse_config)
    if config.te.file is None:
        return config
    more = _load(path.parent / config.te.file, lambda text: read_table(_toml(text), Topology))
    return replace(config, te=replace(config.te, links=config.te.links + more.links))


def _load(path: Path, parse: Callable[[str], T]) -> T:
    try:
        with path.open("rb") as file:
            data = file.read(_LARGEST_FILE + 1)
        if len(data) > _LARGEST_FILE:
            raise ValueError(f"is larger than {_LARGEST_FILE >> 20} MiB")
        return parse(_decode(data))
    except OSError as error:
        raise ConfigError(f"{path}: cannot be read: {error.strerror}") from None
    except ValueError as error:
        raise ConfigError(f"{path}: {error}") from None


def parse_config(text: str) -> Config:
    """Raises ValueError("key: cause")."""
    config = read_table(_toml(text), Config)
    _check_options(config)
    if (backend := config.sisap.backend.lower()) == config.sisap.backend:
        return config  # `replace` would check every tunnel again.
    return replace(config, sisap=replace(config.sisap, backend=backend))


def _toml(text: str) -> dict[str, Any]:
    try:
        return tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise ValueError(f"is not valid TOML: {error}") from None


def read_table(table: object, kind: type[T], key: str = "") -> T:
    """Raises ValueError("key: cause")."""
    try:
        return msgspec.convert(_tidy(table, _type_info(kind), key), kind, dec_hook=_convert)
    except msgspec.ValidationError as error:
        raise ValueError(_reword(str(error))) from None


def _check_options(config: Config) -> None:
    backend, common = load_backend(config.sisap.backend), config.sisap.options
    modems = [(n, i.options) for n, i in enumerate(config.interfaces) if i.satellite]
    for number, own in modems or [(0, {})]:
        try:
            backend.check(common | own)
        except ValueError as error:
            table = f"interface[{number}]" if str(error).partition(":")[0] in own else "sisap"
            raise ValueError(f"{table}.options.{error}") from None
        except (Exception, SystemExit) as error:
            cause = f"the backend failed to check them: {error!r}"
            raise ValueError(f"sisap.options: {cause}") from None


def _decode(data: bytes) -> str:
    """UTF-8, or what a byte-order mark declares. Other octets may stand in comments."""
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return data.decode("utf-32")
    if data.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return data.decode("utf-16")
    if b"\0" in data:
        raise ValueError("is not UTF-8 text; save it as UTF-8")
    return data.decode("utf-8-sig", errors="surrogateescape")


def _tidy(value: Any, kind: inspect.Type, key: str) -> Any:
    """Refuse unknown keys and choices with a hint, and forgive the letter case of a choice."""
    if isinstance(value, str) and _UNDECODED.search(value):
        raise ValueError(f"{key}: is not UTF-8 text; save the file as UTF-8")
    if isinstance(kind, inspect.UnionType) and len(kind.types) == 2 and kind.includes_none:
        kind = kind.types[0]
    if isinstance(kind, inspect.StructType) and isinstance(value, dict):
        fields = {field.encode_name: field.type for field in kind.fields}
        prefix = f"{key}." if key else ""
        for name in value:
            if name not in fields:
                raise ValueError(f"{prefix}{name}: unknown key; {suggest(name, fields)}")
        return {name: _tidy(item, fields[name], prefix + name) for name, item in value.items()}
    if isinstance(kind, inspect.VarTupleType) and isinstance(value, list):
        return [_tidy(item, kind.item_type, f"{key}[{n}]") for n, item in enumerate(value)]
    if isinstance(kind, inspect.VarTupleType) and isinstance(kind.item_type, inspect.StructType):
        raise ValueError(f"{key}: each one is a table under [[{key}]], in double brackets")
    if isinstance(kind, inspect.LiteralType):
        choices, word = [str(choice) for choice in kind.values], str(value).strip().lower()
        if word not in choices:
            raise ValueError(f'{key}: unknown value "{value}"; {suggest(word, choices)}')
        return word
    return value


def _address(value: object) -> IPv4Address:
    try:
        return IPv4Address(str(value).strip())
    except ValueError:
        raise ValueError(f'"{value}" is not an IPv4 address, such as "198.19.0.1"') from None


def _network(value: object) -> IPv4Network:
    try:
        IPv4Network(str(value).strip(), strict=False)
    except ValueError:
        raise ValueError(f'"{value}" is not an IPv4 prefix, such as "203.0.113.0/24"') from None
    return IPv4Network(format_prefix(parse_prefix(value)))


_CONVERTERS: dict[type, Callable[[object], object]] = {
    Rate: lambda value: Rate(parse_rate(value)),
    Duration: lambda value: Duration(parse_duration(value)),
    Dscp: lambda value: Dscp(parse_dscp(value)),
    Secret: Secret,
    Rule: Rule.parse,
    Moment: Moment.parse,
    PathHop: PathHop.parse,
    AnyAddress: lambda value: AnyAddress(parse_address(value)),
    AnyPrefix: lambda value: AnyPrefix(parse_prefix(value)),
    IPv4Address: _address,
    IPv4Network: _network,
}


def _convert(kind: type, value: object) -> object:
    return _CONVERTERS[kind](value)


def _reword(message: str) -> str:
    """From msgspec's "cause - at `$.table`" to "table.key: cause"."""
    found = re.fullmatch(r"(.*) - at `\$\.?([^`]*)`", message, re.DOTALL)
    cause, key = (found[1], found[2]) if found else (message, "")
    if missing := re.fullmatch(r"Object missing required field `(\w+)`", cause):
        cause = f"{missing[1]}: is required"
    elif types := re.fullmatch(r"Expected `(\w+)[^`]*`, got `(\w+)`", cause):
        expected, given = (_TYPE_NAMES.get(name, f"a {name}") for name in types.groups())
        cause = f"must be {expected}, not {given}"
    # A settings record names the key itself, at the start of its message.
    names_key = re.match(r"[\w.\[\]]+: ", cause)
    return cause if not key else f"{key}.{cause}" if names_key else f"{key}: {cause}"
