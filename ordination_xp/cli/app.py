"""The application: how commands are declared, and how their errors and warnings reach the user."""

import dataclasses
import inspect
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import ordination_xp as ox
from ordination_xp.cli.files import Files
from ordination_xp.cli.options import Computing, Figure, Output, Running, Writing, parameters_of
from ordination_xp.cli.preparation import Preparing
from ordination_xp.cli.run import Run
from ordination_xp.reports.results import Record
from ordination_xp_backends.messages import HintedMessage

STARTING = "Getting started"
Command = Callable[..., ox.Fit]

app = typer.Typer(
    help="Ordination of species tables, with permutation tests. Start with: ordination-xp demo",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


#: The options whose flag is not their name.
_FLAGS = {
    "labels=False": "--no-labels",
    "scale=False": "--no-scale",
    "labels=True": "--labels",
    "labels": "--label-column",
    ".set_index": "--label-column",
    "header=False": "--header 0",
    'missing="drop"': "--drop-missing",
    "missing_values": "--missing-value",
    "sheet": "FILE::SHEET",
    'sheet="header"': "FILE::header",
    'sheet="metadata"': "FILE::metadata",
    "transpose=False": "--no-transpose",
    '.astype("category")': "--factor NAME",
    ".T": "--transpose",
    "groups": "--colour-by",
    "side": "--varpart-side",
}


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        typer.echo(f"ordination-xp {ox.__version__}" if version else context.get_help())
        raise typer.Exit


def command(panel: str, *groups: type, **methods: str) -> Callable[[Command], Command]:
    """Declare a function that makes a fit as a command, with groups of options for what follows.

    With `methods`, which are names with their summaries, it is one command for each of them.
    """
    if panel != STARTING:
        groups = (*groups, Output, Figure, Files, Preparing, Computing, *[Running] * bool(groups))

    def declare(function: Command) -> Command:
        for name, summary in (methods or {function.__name__: str(function.__doc__)}).items():
            details = {"help": summary, "rich_help_panel": panel}
            app.command(name.replace("_", "-"), **details)(_flattened(function, name, groups))  # type: ignore[arg-type]
        return function

    return declare


def table_command(panel: str) -> Callable[[Callable[..., Any]], None]:
    """Declare a function that makes a table as a command."""

    def declare(function: Callable[..., Any]) -> None:
        flat = _flattened(function, function.__name__, (Writing, Files, Preparing))
        app.command(function.__name__, help=function.__doc__, rich_help_panel=panel)(flat)

    return declare


def _flattened(
    function: Callable[..., Any], name: str, groups: tuple[type, ...]
) -> Callable[..., None]:
    """Return a function with one parameter for each option; a dataclass stands for its fields."""
    own = list(inspect.signature(function).parameters.values())[1:]
    kinds: dict[str, Any] = {
        p.name: p.annotation for p in own if dataclasses.is_dataclass(p.annotation)
    }
    kinds |= {group.__name__.lower(): group for group in groups}
    fields = {key: parameters_of(kind) for key, kind in kinds.items()}

    def call(context: typer.Context, **options: Any) -> None:
        context.obj.options = {
            k.replace("_", "-"): ", ".join(map(str, v)) if isinstance(v, list | tuple) else v
            for k, v in options.items()
            if v is not None and v is not False
        }
        options |= {k: kinds[k](**{p.name: options.pop(p.name) for p in fields[k]}) for k in kinds}
        shared = {key: options.pop(key) for key in (group.__name__.lower() for group in groups)}
        run = Run(name, context.obj, **shared)
        (run.write if Writing in groups else run.analyse)(lambda: function(run, **options))

    flat = [p for p in own if p.name not in kinds] + [p for f in fields.values() for p in f]
    flat = [*inspect.signature(call).parameters.values()][:1] + [
        p.replace(kind=p.KEYWORD_ONLY) for p in flat
    ]
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {option.name: option.annotation for option in flat}
    return call


def _flag(option: str) -> str:
    """Spell one of the library's options, such as 'by="term"', as a flag."""
    name, _, value = option.removesuffix(")").replace("(", "=", 1).partition("=")
    flag, value = _FLAGS.get(name, "--" + name.replace("_", "-")), value.strip('"')
    return _FLAGS.get(option, flag if value in ("", "True") else f"{flag} {value}")


def _one_line(message: object) -> str:
    text = message.spelled(_flag) if isinstance(message, HintedMessage) else str(message)
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's error is one line, with no traceback."""
    arguments = sys.argv[1:] if arguments is None else arguments
    record = Record(shlex.join(["ordination-xp", *arguments]))

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        if (line := _one_line(message)) not in record.warnings:
            record.warnings.append(line)
            print(f"warning: {line}", file=sys.stderr)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow console must not lose a result
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ox.OrdinationWarning)
            warnings.showwarning = show_warning
            return int(
                app(arguments, prog_name="ordination-xp", standalone_mode=False, obj=record) or 0
            )
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except (ox.InputError, ox.BackendError, ox.ConvergenceError, OSError) as error:
        message, status = _one_line(error), 1
    except MemoryError:
        message, status = "Out of memory. Try --n-axes, or --dtype float32.", 1
    except Exception as error:
        # Typer's usage errors have no public class in all its versions.
        if not hasattr(error, "format_message"):
            raise
        message, status = f"{_one_line(error.format_message())} See --help.", 2
    print(f"error: {message}", file=sys.stderr)
    return status
