"""Running the Python files that a study names: the user's own model, or risk measure."""

import contextlib
import sys
import traceback
import types
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hedgewatt.errors import InputError
from hedgewatt.tables.files import read_bytes


@contextlib.contextmanager
def running(file: Path, role: str) -> Iterator[dict[str, Any]]:
    """Run the file, and give the names that it defines. An error in it, or in the block, is located in the file."""
    source = read_bytes(file)
    module = types.ModuleType(f"hedgewatt_user_{role}")
    module.__file__ = str(file)
    sys.modules[module.__name__] = module
    sys.path.insert(0, str(file.parent))
    try:
        with contextlib.redirect_stdout(sys.stderr):  # standard output belongs to the results
            exec(compile(source, file, "exec", dont_inherit=True), vars(module))
            yield vars(module)
    except (Exception, SystemExit) as error:
        raise InputError(_describe_error(file, error)) from None
    finally:
        sys.path.remove(str(file.parent))


def _describe_error(file: Path, error: BaseException) -> str:
    """Describe an error in the user's file, with the last line of that file in its traceback."""
    lines = [frame.lineno for frame in traceback.extract_tb(error.__traceback__) if frame.filename == str(file)]
    where = f"{file.name}, line {lines[-1]}" if lines else file.name
    if isinstance(error, NotImplementedError) and "Quadratic" in str(error):
        return f'{where}: write a constraint with a parameter times a variable as add_constraints(lhs, ">=", rhs).'
    return f"{where}: {error}" if isinstance(error, InputError) else f"{where}: {type(error).__name__}: {error}"
