"""The `torchsmc` command."""

from torchsmc.cli.main import main

__all__ = ["main"]
