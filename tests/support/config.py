"""Pieces of configuration files."""

import json


def _value(value):
    if isinstance(value, dict):
        return "{" + ", ".join(f'"{key}" = {_value(item)}' for key, item in value.items()) + "}"
    return json.dumps(value)


def _keys(values):
    return "".join(f"{key} = {_value(value)}\n" for key, value in values.items())


def table(title, /, **values):
    return f"[{title}]\n{_keys(values)}\n"


def interface(name, **values):
    """Speaks both protocols unless told otherwise; a satellite link if its name says so."""
    defaults = {"name": name, "ldp": True, "rsvp": True, "satellite": name.startswith("sat")}
    return f"[[interface]]\n{_keys(defaults | values)}\n"


def tunnel(name="video", to="198.19.0.3", bandwidth="2Mbit/s", **values):
    return f"[[tunnel]]\n{_keys({'name': name, 'to': to, 'bandwidth': bandwidth} | values)}\n"


def aggregate(name, **values):
    return table("[sisap.class]", name=name, **values)


def ldp_diffserv(prefixes, lsp):
    return table("[ldp.diffserv]", prefixes=prefixes, lsp=lsp)


def neighbor(lsr_id, **values):
    return table("[ldp.neighbor]", lsr_id=lsr_id, **values)
