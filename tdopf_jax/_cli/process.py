"""What a command does to its process: JAX's settings, warnings, errors and the exit status."""

import _thread
import functools
import logging
import math
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from typing import Any

import jax
import typer

from tdopf_jax._cli import cache
from tdopf_jax._cli.output import say
from tdopf_jax._cli.progress import progress_bar, signs_of_life
from tdopf_jax._cli.wording import in_command_terms
from tdopf_jax._errors import Argument, InputError, LostSchedulerError, ModelWarning
from tdopf_jax._flow.devices import usable_cores
from tdopf_jax._flow.paths import prefers_cpu
from tdopf_jax._runs.options import RunOptions

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130
_SECONDS_TO_LEAVE_A_FINALISER = 0.01
"""How long to wait before raising a Ctrl-C again, after it has landed in a finaliser."""
_DASK_LOGGERS = ("distributed", "distributed.client")
_GPU_COMMANDS = ("screen", "sweep", "solve", "reproduce", "check_device")
"""The commands whose work may be large enough to gain from a GPU."""
_RESUME = "With --out, the finished blocks are kept, and --resume goes on from them."


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    """Wraps a command to set JAX up, and to turn its errors into messages and exit statuses."""

    @functools.wraps(command)
    def run(**options: Any) -> None:
        jax.config.update("jax_enable_x64", True)
        advice = _RESUME if _may_resume(command.__name__, options) else ""
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.filterwarnings("always", cache.UNREADABLE_ENTRY)
            warnings.showwarning = _show_warning
            cache.use_compilation_cache()
            try:
                _refuse_nan(options)
                _refuse_contradictions(options)
                if command.__name__ not in _GPU_COMMANDS:
                    _leave_gpus_alone()
                with signs_of_life():
                    command(**options)
            except InputError as error:
                say(f"error: {in_command_terms(error, command, options)}")
                raise typer.Exit(BAD_INPUT) from None
            except BrokenPipeError:
                raise
            except LostSchedulerError:
                say(f"error: The connection to the Dask scheduler was lost. {advice}")
                raise typer.Exit(FAILED) from None
            except OSError as error:
                cause = f"{error.filename}: {error.strerror}" if error.filename else error
                say(f"error: {cause}. {advice}")
                raise typer.Exit(FAILED) from None
            except jax.errors.JaxRuntimeError as error:
                if jax.default_backend() == "cpu":
                    raise
                say(f"error: The GPU could not run the program: {error}. {advice}")
                raise typer.Exit(FAILED) from None
            except KeyboardInterrupt:
                say(f"Interrupted. {advice}")
                raise typer.Exit(INTERRUPTED) from None

    return run


def _may_resume(command: str, options: dict[str, Any]) -> bool:
    if command != "opf":
        return "resume" in options
    # With a risk, the samples judge one dispatch and are no series.
    has_draws = options["samples"] and options["risk"] is None
    return bool(options["scenarios"] or options["weather"] or has_draws)


def keep_interrupts() -> None:
    """Raises Ctrl-C again if Python has swallowed it.

    Python ignores one that lands in a finaliser, or in JAX's callback for the garbage collector.
    """
    usual = sys.unraisablehook

    def hook(ignored: Any) -> None:
        if ignored.exc_type is not KeyboardInterrupt:
            return usual(ignored)
        threading.Timer(_SECONDS_TO_LEAVE_A_FINALISER, _thread.interrupt_main).start()

    sys.unraisablehook = hook


def _refuse_nan(options: dict[str, Any]) -> None:
    """Refuses NaN as an option. The library takes it for "none", which no user means by it."""
    for name, value in options.items():
        if isinstance(value, float) and math.isnan(value):
            raise InputError(Argument(name), " must be a finite number, not nan.")


def _refuse_contradictions(options: dict[str, Any]) -> None:
    if options.get("q_limits") is False and options["release_q_limits"]:
        raise InputError("Choose one of --no-q-limits and --release-q-limits.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.drop_unreadable_entry(str(message)):
        say(f"warning: {message}")


def _leave_gpus_alone() -> None:
    """Keeps JAX on the CPU. Merely to start a GPU takes time, and most of its memory."""
    if "JAX_PLATFORMS" not in os.environ and prefers_cpu():
        jax.config.update("jax_platforms", "cpu")


def use_every_core() -> None:
    """Gives JAX one device for each core, since XLA's own threads share little of the work."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    with suppress(RuntimeError):  # a program that calls the command may have started JAX already
        jax.config.update("jax_num_cpu_devices", usable_cores())


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
    """A connection to the Dask scheduler at this address, or None if there is no address."""
    if address is None:
        yield None
        return
    try:
        from distributed import Client
    except ImportError:
        raise InputError("--scheduler needs Dask: install tdopf-jax with its dask extra.") from None
    try:
        client = Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"No Dask scheduler answers at {address}: {error}") from None
    # Dask logs a traceback for each message that misses a lost scheduler, which we report once.
    # The client's logger has a level of its own; the others take their parent's.
    levels = {log: log.level for log in map(logging.getLogger, _DASK_LOGGERS)}
    for log in levels:
        log.setLevel(logging.CRITICAL)
    try:
        yield client
    finally:
        with suppress(OSError):  # a scheduler that has gone cannot be told
            client.close()
        for log, level in levels.items():
            log.setLevel(level)


@contextmanager
def running(
    run: RunOptions, name: str, scheduler: str | None, items: str
) -> Iterator[dict[str, Any]]:
    """The arguments of a run, with its cluster and a progress bar that counts `items`."""
    with dask_client(scheduler) as client, progress_bar(items) as progress:
        yield vars(replace(run, name=name, client=client, progress=progress))
