"""The only door to the operating system. Nothing outside this folder asks which one it is."""

import sys

WINDOWS, MACOS, LINUX = (sys.platform == name for name in ("win32", "darwin", "linux"))
