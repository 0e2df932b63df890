"""What the commands share: their class, kinds of flag, and how they print an analysis."""

import os
import re
import shlex
import sys
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

import click

from samplemodel.core.errors import Note
from samplemodel.core.text import printable

if TYPE_CHECKING:
    from samplemodel.analysis.analysis import Analysis
    from samplemodel.analysis.areas.result import SmallAreas

SEED = click.IntRange(0, 2**63 - 1)
FAMILY_NAMES = "gaussian bernoulli binomial poisson ordinal"


class Flag(click.Option):
    """An option that --help lists under a heading."""

    heading = "Options"


def flag(*names: str, **settings: Any) -> Flag:
    return Flag(names, **settings)


def column(name: str, help: str, **settings: Any) -> Flag:
    return flag(name, metavar="COLUMN", help=help, **settings)


def choice(name: str, choices: str, help: str, **settings: Any) -> Flag:
    return flag(name, type=click.Choice(choices.split()), help=help, **settings)


def under(heading: str, *flags: Flag) -> list[Flag]:
    for each in flags:
        each.heading = heading
    return list(flags)


class Command(click.Command):
    """Lists its flags by heading, remembers how it was called, and refuses a repeated flag."""

    def parse_args(self, ctx: click.Context, args: list[str]) -> list[str]:
        given = self.make_parser(ctx).parse_args(list(args))[2]
        for each in given:
            if isinstance(each, click.Option) and not (each.multiple or each.is_flag) and given.count(each) > 1:
                raise click.UsageError(f"{each.opts[0]} is given more than once. Give it once.", ctx)
        ctx.meta["words"] = list(args)
        return super().parse_args(ctx, args)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        headed: dict[str, list[tuple[str, str]]] = {}
        for each in self.get_params(ctx):
            if isinstance(each, click.Option) and (record := each.get_help_record(ctx)):
                headed.setdefault(each.heading if isinstance(each, Flag) else "Help", []).append(record)
        for heading, records in headed.items():
            with formatter.section(heading):
                formatter.write_dl(records)


def command(*groups: Iterable[click.Parameter]) -> Callable[[Callable[..., None]], click.Command]:
    """Make a function into a command with these arguments and flags."""
    return click.command(cls=Command, params=[each for group in groups for each in group])


def as_typed(seed: int) -> str:
    """The running command as a shell takes it, with the seed that it used."""
    context = click.get_current_context()
    given = context.get_parameter_source("seed") is click.core.ParameterSource.COMMANDLINE
    seeding = [] if given else ["--seed", str(seed)]
    words = context.meta["words"]
    words = [*seeding, *words] if "--" in words else [*words, *seeding]
    return " ".join(map(_quoted, ["samplemodel", str(context.info_name), *words]))


def _quoted(word: str) -> str:
    """On one line, and in double quotes wherever cmd.exe and a POSIX shell read those alike."""
    word = re.sub(r"\s*[\r\n]\s*", " ", word)
    if shlex.quote(word) != word and (os.name == "nt" or not re.search(r'["$`!]|\\(\\|$)', word)):
        return '"' + word.replace('"', '\\"') + '"'
    return shlex.quote(word)


def warn(notes: Iterable[Note]) -> None:
    from samplemodel.report.document import fill

    for note in notes:
        if note.category:
            click.echo(fill(note, later="  ") if sys.stderr.isatty() else str(note), err=True)


def finish(analysis: "Analysis | SmallAreas", out: str | None, failures: dict[str, Exception], **saving: Any) -> None:
    """Write and print whatever finished. If a step failed, exit with 2 where the input caused it, and else with 1."""
    from samplemodel.core.errors import InputError

    unprinted: dict[str, Exception] = {}
    try:
        # Files come first, so that a closed pipe cannot lose them.
        written, unwritten = ([], {}) if out is None else analysis.save_what_can_be(out, **saving)
    finally:
        try:
            report = analysis.text(with_warnings=False)
        except Exception as error:  # The numbers must still be seen.
            report, unprinted = analysis.numbers.to_string(index=False, max_rows=200), {"the report": error}
        click.echo(report)
        warn(analysis.notes)
    if written:
        click.echo(f"Wrote {', '.join(written)} in {printable(out)}.", err=True)
    failures = failures | unwritten | unprinted
    for name, failure in failures.items():
        click.echo(printable(f"Error: {name} failed, and the rest is reported without it. {failure}"), err=True)
    if failures:
        raise SystemExit(2 if all(isinstance(error, InputError) for error in failures.values()) else 1)
