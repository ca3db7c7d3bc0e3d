"""The errors of a command, each reported as one line and an exit status."""

from collections.abc import Iterator
from contextlib import contextmanager

import typer

from hedgewatt.cli.terminal import print_error
from hedgewatt.errors import InputError

BAD_INPUT, INTERRUPTED = 2, 130


@contextmanager
def plain_errors() -> Iterator[None]:
    """Turn bad input, file errors, lack of memory and Ctrl-C into a message and an exit status, with no traceback."""
    try:
        yield
    except InputError as error:
        print_error(f"Error: {error}")
        raise typer.Exit(BAD_INPUT) from None
    except BrokenPipeError:
        raise
    except OSError as error:
        print_error(f"Error: {error.filename or 'writing'}: {error.strerror or error}. Earlier results are untouched.")
        raise typer.Exit(BAD_INPUT) from None
    except MemoryError:
        print_error("Error: the machine has too little memory for this study. Use fewer scenarios or samples.")
        raise typer.Exit(BAD_INPUT) from None
    except KeyboardInterrupt:
        print_error("Stopped. Earlier results are untouched.")
        raise typer.Exit(INTERRUPTED) from None
