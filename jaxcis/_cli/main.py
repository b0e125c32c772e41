"""The command line: its commands, and how their failures become one message and a status."""

import gc
import os
import sys
from collections.abc import Sequence
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperCommand, TyperGroup

import jaxcis
from jaxcis._cli import fitting, run, shell
from jaxcis._experiments.lookup import blame


class _PlainSwitches:
    """Some versions of Typer show <bool> beside a flag that takes no value."""

    def get_params(self, ctx: Any) -> Any:
        params = super().get_params(ctx)  # type: ignore[misc]
        for param in params:
            if getattr(param, "is_flag", False):
                param.metavar = ""
        return params


class _Command(_PlainSwitches, TyperCommand):
    pass


class _Group(_PlainSwitches, TyperGroup):
    pass


app = typer.Typer(
    cls=_Group, add_completion=False, context_settings={"help_option_names": ["-h", "--help"]}
)

# A command returns its exit status, and raises ValueError for bad input.
app.command(cls=_Command)(fitting.fit)
app.command(cls=_Command)(fitting.compare)
app.command(cls=_Command)(run.run)


@app.command(cls=_Command)
def models(json: shell.Json = False) -> int:
    """List the built-in models."""
    listed = {name: getattr(jaxcis.models, name) for name in jaxcis.models.__all__}
    if json:
        fields = ("equation", "support", "constraints")
        shell.print_json({k: {f: getattr(sde, f) for f in fields} for k, sde in listed.items()})
    else:
        width = max(map(len, listed)) + 2
        for name, sde in listed.items():
            shell.print_text(name.ljust(width) + sde.equation.replace("; ", "\n" + " " * width))
    return 0


def _version(asked: bool) -> None:
    if asked:
        shell.print_text(f"jaxcis {jaxcis.__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_version, is_eager=True)
    ] = False,
) -> None:
    """Fit and compare diffusions with no time-discretisation error.

    Try: jaxcis fit treasury --model ckls --dt 1/12
    """


def execute(arguments: Sequence[str]) -> int:
    """Run one command line, and return its exit status."""
    try:
        command = typer.main.get_command(app)
        return command.main(list(arguments) or ["--help"], "jaxcis", standalone_mode=False) or 0
    except (Exception, SystemExit) as error:
        shell.complain(_message(error))
        return shell.BAD_INPUT


def _message(error: BaseException) -> str:
    # Typer's usage errors have no public base class in all the versions supported.
    if hasattr(error, "format_message"):
        path = getattr(getattr(error, "ctx", None), "command_path", "jaxcis")
        text = error.format_message()
        return f"{text}{'' if text.endswith(('.', '?', ')')) else '.'} See '{path} --help'."
    if (cause := blame(error)) is not None:
        return f"The model failed. {cause}"
    if isinstance(error, ValueError):
        return str(error)
    text = f"{type(error).__name__}: {error}"
    if isinstance(error, OSError | MemoryError):
        return text
    return f"Unexpected {text}. The same call from Python shows where it arose."


def main() -> NoReturn:
    # Tracing makes many objects that live to the end, and searching them for garbage takes time.
    gc.freeze()
    gc.set_threshold(100_000)
    status = execute(sys.argv[1:])
    gc.freeze()
    try:
        sys.stdout.flush()
    except OSError:
        # Python would otherwise try again as it exits, and print the failure.
        os.dup2(os.open(os.devnull, os.O_WRONLY), 1)
    sys.exit(status)
