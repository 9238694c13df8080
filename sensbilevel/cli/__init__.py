"""The command line. Commands import the solver only when they run, so that --help is quick."""

import atexit
import gc
import warnings
from collections.abc import Sequence

import click

from sensbilevel import __version__
from sensbilevel.cli.browse import list_command, show_command
from sensbilevel.cli.compare import compare_command
from sensbilevel.cli.explain import COMMANDS as QUESTIONS
from sensbilevel.cli.export import write_instance_command
from sensbilevel.cli.solve import solve_command, verify_command
from sensbilevel.cli.terminal import BAD_INPUT, INTERRUPTED, note
from sensbilevel.errors import SensbilevelError, suggestion
from sensbilevel.runtime.clock import interruptible


class _Commands(click.Group):
    def list_commands(self, ctx: click.Context) -> list[str]:
        return list(self.commands)

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        if args[0] not in self.commands and not args[0].startswith("-") and not ctx.resilient_parsing:
            ctx.fail(f"No such command {args[0]!r}. {suggestion(args[0], self.commands)}")
        return super().resolve_command(ctx, args)


@click.group(
    cls=_Commands,
    commands=[
        solve_command,
        verify_command,
        *QUESTIONS,
        compare_command,
        list_command,
        show_command,
        write_instance_command,
    ],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog="Exit codes: 0 success, 1 no verified solution, 2 bad input, 130 Ctrl-C, 143 SIGTERM.",
)
@click.version_option(__version__, prog_name="sensbilevel")
def _commands() -> None:
    """Bilevel optimization with verified answers.

    \b
    Try:  sensbilevel solve ClarkWesterberg1990 --multistart 20
    """


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, by default the process's own, and return the exit code."""
    if arguments is None:
        # The process is ours. A short job would spend a tenth of its time searching the libraries for garbage,
        # while they load and again at exit.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
    try:
        with interruptible(), warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: note(f"Warning: {message}")
            return _commands.main(arguments, prog_name="sensbilevel", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
    except SensbilevelError as error:
        note(f"Error: {error}")
    except (click.Abort, KeyboardInterrupt):
        note("Interrupted.")
        return INTERRUPTED
    return BAD_INPUT
