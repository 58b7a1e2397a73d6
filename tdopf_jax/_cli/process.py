"""What a command does to its process: JAX's settings, messages, the progress bar, exit status."""

import functools
import os
import sys
import threading
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import jax
import typer

from tdopf_jax._errors import InputError, ModelWarning
from tdopf_jax._report.parts import Part
from tdopf_jax._report.terminal import plain, show
from tdopf_jax._runs.strict_json import to_json

FAILED, BAD_INPUT, INTERRUPTED = 1, 2, 130
_CACHE_BYTES = 2**30
_QUIET_SECONDS = 5
_RESUME = "With --out, the finished blocks are kept, and --resume goes on from them."


def say(message: str) -> None:
    print(plain(message), file=sys.stderr)


def guarded(command: Callable[..., None]) -> Callable[..., None]:
    @functools.wraps(command)
    def run(**options: Any) -> None:
        jax.config.update("jax_enable_x64", True)
        _use_compilation_cache()
        advice = _RESUME if "resume" in options else ""
        with warnings.catch_warnings():
            warnings.simplefilter("default", ModelWarning)
            warnings.showwarning = lambda message, *_, **__: say(f"warning: {message}")
            try:
                command(**options)
            except InputError as error:
                say(f"error: {error}")
                raise typer.Exit(BAD_INPUT) from None
            except BrokenPipeError:
                raise
            except OSError as error:
                say(f"error: {error}. {advice}")
                raise typer.Exit(FAILED) from None
            except KeyboardInterrupt:
                say(f"Interrupted. {advice}")
                raise typer.Exit(INTERRUPTED) from None

    return run


def _use_compilation_cache() -> None:
    """The cache holds machine code, so it must be a folder that only this user can write."""
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    if jax.config.jax_compilation_cache_dir:  # type: ignore[attr-defined]
        return
    with suppress(OSError, RuntimeError):  # with no home, or a read-only one, compile each time
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache", "tdopf-jax")
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            say(f"warning: not caching compiled code in {folder}, which others can write to.")
            return
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_compilation_cache_max_size", _CACHE_BYTES)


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
    with client:
        yield client


def answer(as_json: bool, data: Callable[[], Any], parts: Callable[[], Iterable[Part]]) -> None:
    if as_json:
        print(to_json(data()))
    else:
        show(parts())
