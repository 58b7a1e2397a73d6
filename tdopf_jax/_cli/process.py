"""What a command does to its process: JAX's settings, messages, the progress bar, exit status."""

import _thread
import functools
import logging
import math
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

import jax
import typer

from tdopf_jax._cli import cache
from tdopf_jax._cli.wording import in_command_terms
from tdopf_jax._errors import Argument, InputError, LostSchedulerError, ModelWarning
from tdopf_jax._flow.paths import prefers_cpu
from tdopf_jax._report.parts import Part
from tdopf_jax._report.terminal import laid_out, plain
from tdopf_jax._runs.options import RunOptions
from tdopf_jax._strict_json import to_json

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_QUIET_SECONDS, _SECONDS_BETWEEN_LINES = 5, 3
_SECONDS_TO_LEAVE_A_FINALISER = 0.01
_DASK_LOGGERS = ("distributed", "distributed.client")
_GPU_COMMANDS = ("screen", "sweep", "solve", "reproduce", "check_device")
_RESUME = "With --out, the finished blocks are kept, and --resume goes on from them."


def _write(text: str, stream: TextIO) -> None:
    """A reader such as `head` may have left, while the command still has files to save."""
    try:
        print(text, end="", file=stream, flush=True)
    except BrokenPipeError:
        with Path(os.devnull).open("w") as nowhere:
            os.dup2(nowhere.fileno(), stream.fileno())


def say(message: str) -> None:
    _write(f"{plain(message)}\n", sys.stderr)


def say_work(power_flows: int, seconds: float) -> None:
    if power_flows:
        say(f"{power_flows:,} power flows in {seconds:.1f} s.")


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**options: Any) -> None:
        jax.config.update("jax_enable_x64", True)
        is_one_opf = command.__name__ == "opf" and not (options["scenarios"] or options["samples"])
        advice = _RESUME if "resume" in options and not is_one_opf else ""
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.filterwarnings("always", cache.UNREADABLE_ENTRY)
            warnings.showwarning = _show_warning
            cache.use_compilation_cache()
            try:
                _refuse_nan(options)
                if command.__name__ not in _GPU_COMMANDS:
                    _leave_gpus_alone()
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
                say(f"error: {error}. {advice}")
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


def keep_interrupts() -> None:
    """Python ignores a Ctrl-C that lands in a finaliser or in JAX's callback for the collector."""
    usual = sys.unraisablehook

    def hook(ignored: Any) -> None:
        if ignored.exc_type is not KeyboardInterrupt:
            return usual(ignored)
        threading.Timer(_SECONDS_TO_LEAVE_A_FINALISER, _thread.interrupt_main).start()

    sys.unraisablehook = hook


def _refuse_nan(options: dict[str, Any]) -> None:
    """The library takes NaN as "none" in places, which nobody means by typing it."""
    for name, value in options.items():
        if isinstance(value, float) and math.isnan(value):
            raise InputError(Argument(name), " must be a finite number, not nan.")


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    if not cache.drop_unreadable_entry(str(message)):
        say(f"warning: {message}")


def _leave_gpus_alone() -> None:
    """Even to start a GPU takes time, and most of its memory."""
    if "JAX_PLATFORMS" not in os.environ and prefers_cpu():
        jax.config.update("jax_platforms", "cpu")


def use_every_core() -> None:
    """One JAX device a core: XLA's own threads share out little of a search's work."""
    if "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.environ.get("XLA_FLAGS", ""):
        return
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    with suppress(RuntimeError):  # a program that calls the command may have started JAX already
        jax.config.update("jax_num_cpu_devices", cores or 1)


@contextmanager
def progress_bar(items: str) -> Iterator[Callable[[int, int], None]]:
    from rich import progress
    from rich.console import Console

    console = Console(stderr=True)
    columns = (
        progress.TextColumn(items),
        progress.BarColumn(),
        progress.MofNCompleteColumn(),
        progress.TimeElapsedColumn(),
        progress.TimeRemainingColumn(),
    )
    with progress.Progress(
        *columns,
        console=console,
        redirect_stdout=False,
        transient=True,
        disable=not console.is_terminal,
    ) as bar:
        task, tenths = bar.add_task(items, total=None), set[int]()

        def update(finished: int, total: int) -> None:
            bar.update(task, completed=finished, total=total)
            # A log file gets a few lines in place of a bar.
            if (
                not console.is_terminal
                and finished
                and (tenth := 10 * finished // total) not in tenths
            ):
                tenths.add(tenth)
                say(f"{items}: {finished:,} of {total:,}")

        def explain_silence() -> None:
            if not tenths:
                say("Working. A first run on a network spends up to a minute compiling.")

        timer = threading.Timer(_QUIET_SECONDS, explain_silence)
        if not console.is_terminal:
            timer.start()
        try:
            yield update
        finally:
            timer.cancel()


@contextmanager
def optimiser_progress() -> Iterator[Callable[[int, float, float], None]]:
    """Shows what the optimiser logs, and gives a watcher that prints an iteration now and then."""
    due = time.monotonic() + _SECONDS_BETWEEN_LINES

    def now_and_then(message: str) -> None:
        nonlocal due
        if time.monotonic() >= due:
            due = time.monotonic() + _SECONDS_BETWEEN_LINES
            say(message)

    def iterated(iteration: int, cost: float, mismatch: float) -> None:
        now_and_then(f"Iteration {iteration}: cost {cost:.2f} $/h, mismatch {mismatch:.1e} p.u.")

    class Handler(logging.Handler):
        def emit(self, record: logging.LogRecord) -> None:
            say(record.getMessage())

    log, handler = logging.getLogger("tdopf_jax"), Handler()
    level = log.level
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    try:
        yield iterated
    finally:
        log.removeHandler(handler)
        log.setLevel(level)


@contextmanager
def dask_client(address: str | None) -> Iterator[Any]:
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


def answer(as_json: bool, data: Callable[[], Any], parts: Callable[[], Iterable[Part]]) -> None:
    _write(f"{to_json(data())}\n" if as_json else laid_out(parts()), sys.stdout)
