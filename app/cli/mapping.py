"""The options that map a file's columns, codes and rows. They are named as the API's are."""

from collections.abc import Callable
from typing import TypeVar

import click

Command = TypeVar("Command", bound=Callable[..., None])

_REPEATED = {
    "column": ("NAME=HEADER", "The file's column for a name."),
    "level": ("NAME=CODE=LEVEL", "What a code in the file means."),
    "missing": ("CODE", "A code for a missing value."),
    "only": ("HEADER=VALUE", "Read only such rows."),
    "skip": ("HEADER=VALUE", "Leave out such rows."),
}
MAPPING_OPTIONS = (*_REPEATED, "sheet", "decimal")


def mapping_options(command: Command) -> Command:
    marks, about = click.Choice(["point", "comma"]), "The decimal mark, if the file leaves doubt."
    command = click.option("--decimal", type=marks, help=about)(command)
    command = click.option("--sheet", metavar="NAME", help="A workbook's sheet.")(command)
    for name, (form, meaning) in reversed(_REPEATED.items()):
        said = f"{meaning} May be repeated."
        command = click.option(f"--{name}", multiple=True, metavar=form, help=said)(command)
    return command
