"""The command line's entry point. The commands themselves are in `samplemodel.command`."""

import gc
import io
import sys
from collections.abc import Sequence

import click

from samplemodel._version import __version__
from samplemodel.command.areas import areas
from samplemodel.command.demo import demo
from samplemodel.command.fit import fit
from samplemodel.command.study import study
from samplemodel.core.errors import InputError, SampleModelError, quietly


@click.group(
    commands=[areas, demo, fit, study],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
)
@click.version_option(__version__, prog_name="samplemodel")
def commands() -> None:
    """Multilevel models for survey data under informative sampling."""


def main(arguments: Sequence[str] | None = None) -> None:
    """Exits with 2 on bad input, 1 if a computation fails, and 130 on Ctrl-C."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    if arguments is None:
        gc.set_threshold(100_000)  # Collecting at the usual rate takes a third of the time of the imports.
        # Under an ASCII locale, accented arguments arrive as escaped bytes.
        arguments = [
            text.encode("utf-8", "surrogateescape").decode("utf-8", "surrogateescape") for text in sys.argv[1:]
        ]
    try:
        with quietly():  # Each is printed once, from the result's notes.
            commands.main(arguments, "samplemodel", standalone_mode=False)
    except click.ClickException as error:
        error.show()
        sys.exit(2)
    except (click.Abort, KeyboardInterrupt):
        click.echo("Interrupted. Files already written are whole.", err=True)
        sys.exit(130)
    except SampleModelError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(2 if isinstance(error, InputError) else 1)
