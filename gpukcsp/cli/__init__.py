"""The command line: Typer commands and Rich output. Heavy libraries load only inside a command."""

from gpukcsp.cli.entry import main

__all__ = ["main"]
