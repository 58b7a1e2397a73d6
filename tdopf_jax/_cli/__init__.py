"""The `tdopf` command: thin wrappers over the Python API."""

import gc
import io
import sys
from typing import Annotated

import typer

import tdopf_jax
from tdopf_jax._cli import device, dispatch, example, lines, power, runs
from tdopf_jax._cli.flags import with_flags
from tdopf_jax._cli.process import guarded, keep_interrupts

app = typer.Typer(
    no_args_is_help=True,
    context_settings={"help_option_names": ["-h", "--help"]},
    add_completion=False,
    rich_markup_mode=None,
    pretty_exceptions_enable=False,
)
_COMMANDS = (
    power.flow,
    power.screen,
    dispatch.opf,
    dispatch.solve,
    runs.sweep,
    lines.ratings,
    lines.conductors,
    example.example,
    runs.reproduce,
    runs.report,
    runs.export,
    device.check_device,
)
for command in _COMMANDS:
    app.command()(guarded(with_flags(command)))


def _show_version(asked: bool) -> None:
    if asked:
        print(f"tdopf-jax {tdopf_jax.__version__}")
        raise typer.Exit


@app.callback()
def _group(
    version: Annotated[
        bool,
        typer.Option("--version", help="Print the version.", callback=_show_version, is_eager=True),
    ] = False,
) -> None:
    """Temperature-dependent AC power flow, and the cheapest dispatch that survives outages.

    Exit status: 0 done; 1 did not converge, found nothing feasible or was cut short; 2 bad input.
    """


def main() -> None:
    # The garbage collector would only waste time: JAX's tracing makes many objects and little
    # garbage, and the objects made by imports live until the end.
    gc.freeze()
    gc.set_threshold(100_000)
    keep_interrupts()
    if isinstance(sys.stdout, io.TextIOWrapper):
        # A code page that lacks "°" or a letter of a name must not cost the user the result.
        sys.stdout.reconfigure(errors="backslashreplace")
    app(prog_name="tdopf")
