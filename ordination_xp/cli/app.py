"""The application: how commands are declared, and how their errors and warnings reach the user."""

import dataclasses
import inspect
import itertools
import os
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from typing import Annotated, Any

import typer

import ordination_xp as ox
from ordination_xp.cli.files import FileOptions
from ordination_xp.cli.options import (
    ComputeOptions,
    ExecutionOptions,
    FigureOptions,
    OutputOptions,
    TableOutputOptions,
    parameters_of,
)
from ordination_xp.cli.preparation import PreparationOptions
from ordination_xp.cli.run import Run
from ordination_xp.reports.results import Record
from ordination_xp_backends.messages import HintedMessage

#: The panel of `--help` for the commands that read no files.
STARTING = "Getting started"
Command = Callable[..., ox.Fit]

app = typer.Typer(
    help="Ordination of species tables, with permutation tests. Start with: ordination-xp demo",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


#: The field of `Run` that holds each group of options, by the class of the group.
_RUN_FIELDS: dict[Any, str] = {field.type: field.name for field in dataclasses.fields(Run)}

#: The flag for each of the library's options whose name does not give it, as hints spell them.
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
    if version:
        typer.echo(f"ordination-xp {ox.__version__}")
        raise typer.Exit
    if context.invoked_subcommand is None:
        typer.echo(context.get_help())
        raise typer.Exit


def command(panel: str, *groups: type, **methods: str) -> Callable[[Command], Command]:
    """Declare a function that takes a `Run` and returns a fit as a command.

    `--help` lists the command under `panel`. `groups` are the options of the inference that may
    follow the fit. The command has the function's name, and its docstring as help; or, given
    `methods`, which map names to their help, there is one command for each of them.
    """
    if panel != STARTING:
        has_inference = bool(groups)
        groups += (OutputOptions, FigureOptions, FileOptions, PreparationOptions, ComputeOptions)
        if has_inference:
            groups += (ExecutionOptions,)

    def declare(function: Command) -> Command:
        summaries = methods or {function.__name__: str(function.__doc__)}
        for name, summary in summaries.items():
            register = app.command(name.replace("_", "-"), help=summary, rich_help_panel=panel)
            register(_flattened(function, name, groups))
        return function

    return declare


def table_command(panel: str) -> Callable[[Callable[..., Any]], None]:
    """Declare a function that takes a `Run` and returns a table as a command."""

    def declare(function: Callable[..., Any]) -> None:
        flat = _flattened(
            function, function.__name__, (TableOutputOptions, FileOptions, PreparationOptions)
        )
        app.command(function.__name__, help=function.__doc__, rich_help_panel=panel)(flat)

    return declare


def _flattened(
    function: Callable[..., Any], name: str, groups: tuple[type, ...]
) -> Callable[..., None]:
    """Wrap a command's function for Typer, which needs one parameter for each flag.

    The wrapper takes the fields of each dataclass as separate parameters, and puts them together
    again: the shared `groups` go into the `Run`, and the function's own dataclasses to itself.
    """
    _run, *parameters = inspect.signature(function).parameters.values()
    plain = []
    argument_classes: dict[str, Any] = {}
    for parameter in parameters:
        if dataclasses.is_dataclass(parameter.annotation):
            argument_classes[parameter.name] = parameter.annotation
        else:
            plain.append(parameter)
    fields = {cls: parameters_of(cls) for cls in (*argument_classes.values(), *groups)}

    def call(context: typer.Context, **options: Any) -> None:
        def assemble(cls: type) -> Any:
            return cls(**{field.name: options[field.name] for field in fields[cls]})

        record = context.obj
        record.options = _options_for_report(options)
        arguments = {parameter.name: options[parameter.name] for parameter in plain}
        arguments |= {key: assemble(cls) for key, cls in argument_classes.items()}
        run = Run(name, record, **{_RUN_FIELDS[group]: assemble(group) for group in groups})
        if TableOutputOptions in groups:
            run.write(lambda: function(run, **arguments))
        else:
            run.analyse(lambda: function(run, **arguments))

    # Typer reads both the signature and the annotations. Keyword-only parameters may come in any
    # order, with or without defaults.
    flat = [inspect.signature(call).parameters["context"]]
    for parameter in itertools.chain(plain, *fields.values()):
        flat.append(parameter.replace(kind=parameter.KEYWORD_ONLY))
    call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
    call.__annotations__ = {parameter.name: parameter.annotation for parameter in flat}
    return call


def _options_for_report(options: dict[str, Any]) -> dict[str, Any]:
    """Return the options that are set, named as their flags are, with each list as one text."""
    reported = {}
    for name, value in options.items():
        if value is None or value is False:
            continue
        if isinstance(value, list | tuple):
            value = ", ".join(map(str, value))
        reported[name.replace("_", "-")] = value
    return reported


def _flag(option: str) -> str:
    """Spell one of the library's options, such as 'by="term"', as a flag."""
    if option in _FLAGS:
        return _FLAGS[option]
    # A call such as 'f(x)' is read as 'f=x'.
    name, _, value = option.removesuffix(")").replace("(", "=", 1).partition("=")
    flag = _FLAGS.get(name, "--" + name.replace("_", "-"))
    value = value.strip('"')
    if value in ("", "True"):
        return flag
    return f"{flag} {value}"


def _one_line(message: object) -> str:
    """Return an error or a warning as one printable line, with its options spelled as flags."""
    text = message.with_options_as(_flag) if isinstance(message, HintedMessage) else str(message)
    # Messages quote labels from files, whose control characters must not reach the terminal.
    return "".join(letter if letter.isprintable() else "?" for letter in " ".join(text.split()))


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's error is one line, with no traceback."""
    if arguments is None:
        arguments = sys.argv[1:]
    record = Record(shlex.join(["ordination-xp", *arguments]))

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        line = _one_line(message)
        if line not in record.warnings:
            record.warnings.append(line)
            print(f"warning: {line}", file=sys.stderr)

    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow console must not lose a result
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ox.OrdinationWarning)
            warnings.showwarning = show_warning
            status = app(arguments, prog_name="ordination-xp", standalone_mode=False, obj=record)
            return int(status or 0)
    except BrokenPipeError:
        # The reader, such as `head`, has gone. Python's last flush of the output must not fail too.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (KeyboardInterrupt, typer.Abort):
        return 130  # the shell's status for Ctrl-C
    except (ox.InputError, ox.BackendError, ox.ConvergenceError, OSError) as error:
        return _fail(_one_line(error), status=1)
    except MemoryError:
        return _fail("Out of memory. Try --n-axes, or --dtype float32.", status=1)
    except Exception as error:
        # Typer's usage errors have no public class in all its versions.
        if not hasattr(error, "format_message"):
            raise
        return _fail(f"{_one_line(error.format_message())} See --help.", status=2)


def _fail(message: str, status: int) -> int:
    """Print an error, and return the exit status that goes with it."""
    print(f"error: {message}", file=sys.stderr)
    return status
