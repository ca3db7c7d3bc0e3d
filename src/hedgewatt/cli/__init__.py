"""The `hedgewatt` command."""

from hedgewatt.cli.commands import main

__all__ = ["main"]
