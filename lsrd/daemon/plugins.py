"""Finding SI-SAP backends by entry point."""

from functools import cache
from importlib.metadata import entry_points

from lsrd.core.units import suggest
from lsrd.sisap import Backend

GROUP = "lsrd.sisap"


@cache
def load_backend(name: str) -> type[Backend]:
    """Raises ValueError("key: cause")."""
    installed = {entry.name.lower(): entry for entry in entry_points(group=GROUP)}
    if name.lower() not in installed:
        raise ValueError(f'sisap.backend: "{name}" is not installed; {suggest(name, installed)}')
    try:
        backend = installed[name.lower()].load()
    except (Exception, SystemExit) as error:
        raise ValueError(f'sisap.backend: "{name}" failed to load: {error!r}') from None
    if not (isinstance(backend, type) and issubclass(backend, Backend)):
        raise ValueError(f'sisap.backend: "{name}" is not a subclass of lsrd.sisap.Backend')
    return backend
