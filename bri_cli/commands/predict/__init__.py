"""bri predict"""

from bri_cli.commands.predict.opening import predict

__all__ = ["predict"]
