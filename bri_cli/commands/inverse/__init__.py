"""bri_cli.Inverse: the inverse as an array that is never formed."""

from bri_cli.commands.inverse.array import Inverse

__all__ = ["Inverse"]
