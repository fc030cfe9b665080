"""Where the command starts. The daemon is spared the command-line library, which is large."""

import sys
from pathlib import Path
from typing import NoReturn

from lsrd.core.text import printable

FAILED = 1
BAD_INPUT = 2


def fail(error: Exception, status: int) -> NoReturn:
    print(f"lsrd: {printable(str(error))}", file=sys.stderr)
    sys.exit(status)


def run_daemon(config: Path) -> None:
    from lsrd.daemon import daemon
    from lsrd.daemon.config import ConfigError
    from lsrd.linux.errors import HostError

    try:
        daemon.run(config)
    except ConfigError as error:
        fail(error, BAD_INPUT)
    except HostError as error:
        fail(error, FAILED)


def main() -> None:
    match sys.argv[1:]:
        case ["run", "-c" | "--config", file]:
            run_daemon(Path(file))
        case _:
            from lsrd.cli.main import app

            app(prog_name="lsrd")
