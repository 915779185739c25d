"""The command line: arguments, progress and messages."""

from da_pipeline.cli.commands import main

__all__ = ["main"]
