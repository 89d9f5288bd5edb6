"""The application: how commands are declared, and how their errors and warnings reach the user."""

import dataclasses
import functools
import inspect
import os
import re
import shlex
import sys
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Annotated, Any

import typer

import ordination_xp as ox

app = typer.Typer(
    help="Ordination of species tables, with permutation tests. Start with: ordination-xp demo",
    add_completion=False,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["-h", "--help"]},
)


@dataclasses.dataclass
class Record:
    """What a report says of the run that made it."""

    command: str = ""
    options: dict[str, Any] = dataclasses.field(default_factory=dict)
    inputs: list[Path] = dataclasses.field(default_factory=list)
    warnings: list[str] = dataclasses.field(default_factory=list)


record = Record()

_AS_FLAGS = {
    r"\blabels=False": "--no-labels",
    r"\blabels=True": "--labels",
    r"\blabels=": "--label-column",
    r"\.set_index\((.*)\)": r"--label-column \1",
    r"\bheader=False": "--header 0",
    r"\bequal_site_weights=True": "--equal-site-weights",
    r"\bsum_repeats=True": "--sum-repeats",
    r'\bmissing="drop"': "--drop-missing",
    r"\bdecimal=(['.,]{3})": r"--decimal \1",
    r"between= and constant= are": "--between is",
    r"\b(encoding|separator|header|long|blank|plots|subjects|blocks|within|between)=": r"--\1",
    r"\bmissing_values=": "--missing-value",
    r"\bsheet=": "FILE::SHEET",
    r"\bn_axes=": "--n-axes ",
    r"\bfolds=": "--folds ",
    r"\breference_weights\b": "--weights",
    r'\b(backend|dtype|method|by|level|scheme)="(\w+)"': r"--\1 \2",
    r"write 0 for an absence": "if blanks are absences, pass --blank 0",
    r'\.astype\("category"\)': "--factor NAME",
    r"no predictors to permute\.": "no predictors to permute. Pass --permutations 0.",
}


@app.callback(invoke_without_command=True)
def _root(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Show the version.")] = False,
) -> None:
    if version or context.invoked_subcommand is None:
        typer.echo(f"ordination-xp {ox.__version__}" if version else context.get_help())
        raise typer.Exit


def command(
    panel: str, name: str = "", summary: str | None = None
) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Declare a command. A parameter whose type is a dataclass stands for that group of options."""

    def declare(function: Callable[..., None]) -> Callable[..., None]:
        parameters = inspect.signature(function).parameters.values()
        groups: dict[str, Any] = {
            p.name: p.annotation for p in parameters if dataclasses.is_dataclass(p.annotation)
        }

        @functools.wraps(function)
        def call(**options: Any) -> None:
            record.options = {
                k.replace("_", "-"): ", ".join(v) if isinstance(v, list | tuple) else v
                for k, v in options.items()
                if v is not None and v is not False
            }
            for key, group in groups.items():
                options[key] = group(
                    **{f.name: options.pop(f.name) for f in dataclasses.fields(group)}
                )
            function(**options)

        flat = [
            option.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for p in parameters
            for option in (
                inspect.signature(p.annotation).parameters.values() if p.name in groups else [p]
            )
        ]
        call.__signature__ = inspect.Signature(flat)  # type: ignore[attr-defined]
        call.__annotations__ = {option.name: option.annotation for option in flat}
        return app.command(
            (name or function.__name__).replace("_", "-"), help=summary, rich_help_panel=panel
        )(call)

    return declare


def _one_line(message: object) -> str:
    """Put a library message on one line, in the command line's terms."""
    text = " ".join(str(message).split())
    for pattern, flag in _AS_FLAGS.items():
        text = re.sub(pattern, flag, text)
    return "".join(character if character.isprintable() else "?" for character in text)


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if (line := _one_line(message)) not in record.warnings:
        record.warnings.append(line)
        print(f"warning: {line}", file=sys.stderr)


def main(arguments: Sequence[str] | None = None) -> int:
    """Run a command, and return its exit status. A user's error is one line, with no traceback."""
    arguments = sys.argv[1:] if arguments is None else arguments
    record.command = shlex.join(["ordination-xp", *arguments])
    record.inputs, record.warnings = [], []
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a narrow console must not lose a result
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("always", ox.OrdinationWarning)
            warnings.showwarning = _show_warning
            return int(app(arguments, prog_name="ordination-xp", standalone_mode=False) or 0)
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
