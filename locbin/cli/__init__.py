"""The `locbin` command: it parses, calls and prints. Commands import what they need late. Private."""

import atexit
import gc
import logging
import os
import signal
import sys
from collections.abc import Sequence
from typing import Annotated, NoReturn

import typer

import locbin
from locbin._common.errors import LocbinError
from locbin._common.feedback import log, show_progress
from locbin._common.options import as_flags
from locbin._common.runner import OBJECTS_PER_COLLECTION
from locbin.cli import experiment, live, locate, plan, report, simulate, spectrum, train

app = typer.Typer(
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)
for command in (
    simulate.demo,
    train.train,
    train.learn,
    locate.locate,
    live.live,
    report.report,
    spectrum.spectrum,
    train.inspect,
    simulate.simulate,
    plan.evaluate,
    plan.sweep,
    plan.place,
    experiment.experiment,
):
    app.command()(command)


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"locbin {locbin.__version__}")
        raise typer.Exit


@app.callback()
def _locbin(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Find several anonymous transmitters indoors from their summed signal. Start with `locbin demo`.

    A target is a transmitter to be found. A cell is a room or a small patch of floor. A survey is a table of
    what the sensors hear from known places. A scenario is a TOML file that describes a site to simulate.
    """


class _StandardError(logging.Handler):
    """Looks the stream up each time, so that notes print above a progress bar that has taken it over."""

    def emit(self, record: logging.LogRecord) -> None:
        print(record.getMessage(), file=sys.stderr, flush=True)


def main(arguments: Sequence[str] | None = None) -> None:
    handler = _StandardError()
    level = log.level
    showing = show_progress.set(True)
    as_flags.set()
    thresholds = gc.get_threshold()
    gc.set_threshold(OBJECTS_PER_COLLECTION)
    # Python would search them all again on its way out, which takes a quarter of a short command's time.
    atexit.register(gc.freeze)
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    # Being told to stop is handled as Ctrl-C is, so that drafts of files are cleared away.
    on_terminate = signal.signal(signal.SIGTERM, signal.default_int_handler)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="replace")
    try:
        try:
            app(arguments, prog_name="locbin")
        finally:
            sys.stdout.flush()
    except LocbinError as error:
        _fail(str(error))
    except MemoryError:
        _fail("there is not enough memory for this input.")
    except OSError as error:
        # Python would otherwise fail again as it flushes the stream on its way out.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        if isinstance(error, BrokenPipeError):
            sys.exit(1)
        _fail(f"{error.filename or 'standard output'}: {error.strerror or error}.")
    finally:
        signal.signal(signal.SIGTERM, on_terminate)
        gc.set_threshold(*thresholds)
        as_flags.clear()
        show_progress.reset(showing)
        log.removeHandler(handler)
        log.setLevel(level)


def _fail(message: str) -> NoReturn:
    print(f"locbin: {message}", file=sys.stderr)
    sys.exit(1)
