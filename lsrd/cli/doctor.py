"""`lsrd doctor`."""

import json
from pathlib import Path
from typing import Annotated

import typer

from lsrd.cli.entry import BAD_INPUT, FAILED, fail
from lsrd.cli.options import JsonOption
from lsrd.core.text import printable


def doctor(
    config: Annotated[
        Path | None,
        typer.Option("--config", "-c", metavar="FILE", readable=False, help="Check for this one."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Say what this host lacks, and the remedy. Exits with 1 if lsrd could not work."""
    from lsrd.daemon.config import ConfigError
    from lsrd.daemon.config_file import load_config
    from lsrd.doctor.checks import examine

    try:
        findings = list(examine(load_config(config) if config else None))
    except ConfigError as error:
        fail(error, BAD_INPUT)
    if as_json:
        print(json.dumps([finding._asdict() for finding in findings]))
    else:
        width = max(len(finding.check) for finding in findings)
        for check, status, detail, remedy in findings:
            print(printable(f"{status:7}  {check:{width}}  {detail}"))
            if remedy:
                print(printable(f"{'':7}  {'':{width}}  remedy: {remedy}"))
    if any(finding.status == "failed" for finding in findings):
        raise typer.Exit(FAILED)
