"""The commands. Each imports what it needs when it runs, so that `--help` is quick."""

from importlib.util import find_spec
from typing import Any

import click

from app import __version__
from app.cli.imports import import_file
from app.cli.service import operators
from app.cli.simulation import design, reproduce, simulate
from app.cli.verify import verify
from app.memory import collect_seldom
from app.storage.settings import SetupError


class _Commands(click.Group):
    def invoke(self, ctx: click.Context) -> Any:
        try:
            return super().invoke(ctx)
        except SetupError as error:
            raise click.ClickException(str(error)) from error


def _needing_posix(command: click.Command, option: str | None = None) -> click.Command:
    """All that opens the database does. The command is refused before it imports anything."""
    run = command.callback
    assert run is not None

    def checked(**given: Any) -> Any:
        if (option is None or given[option] is not None) and find_spec("fcntl") is None:
            name = f"{command.name} --{option}" if option else command.name
            raise SetupError(
                f"`equipoise {name}` needs a POSIX system, such as Linux or macOS. On Windows, "
                "run it in WSL 2 or in a Linux container. The commands design, simulate, reproduce "
                "and import, and verify with a bundle, need no such system."
            )
        return run(**given)

    command.callback = checked
    return command


@click.group(
    cls=_Commands,
    commands=[
        *map(_needing_posix, operators.commands.values()),
        _needing_posix(verify, "trial"),
        design,
        import_file,
        simulate,
        reproduce,
    ],
)
@click.version_option(__version__, prog_name="equipoise")
def main() -> None:
    """Adaptive randomization for live clinical trials.

    \b
    EQUIPOISE_DATA_DIR      the embedded database and the key (default ~/.local/share/equipoise)
    EQUIPOISE_DATABASE_URL  a PostgreSQL server to use instead of the embedded one
    EQUIPOISE_SECRET_KEY    the key that encrypts seeds (default: a file in the data directory)
    """
    collect_seldom()
