"""A file's bytes, however it was compressed."""

import zlib
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from io import BufferedReader
from typing import IO, Any

from bri_cli.errors import InputError, ResourceError, missing_extra
from bri_cli.formats.pace import watched
from bri_cli.system import machine
from bri_cli.units import MIB, memory_flag, size

_ZSTD, _SKIPPABLE = b"\x28\xb5\x2f\xfd", b"\x50\x2a\x4d\x18"  # pzstd starts with a frame to skip
_SIGNATURES: dict[str, tuple[bytes, ...]] = {
    "gzip": (b"\x1f\x8b",),
    "xz": (b"\xfd7zXZ",),
    "zstd": (_ZSTD, _SKIPPABLE),
    "zip": (b"PK\x03\x04",),
}
_SIGNATURES["bzip2"] = tuple(b"BZh%d%s" % (level, mark) for level in range(1, 10) for mark in (b"1AY", b"\x17rE"))
_LARGEST_WINDOW = 128 * MIB


def compression(path: str) -> str | None:
    with open(path, "rb") as stream:
        return compression_of(stream.read(8))


def compression_of(head: bytes) -> str | None:
    return next((name for name, signatures in _SIGNATURES.items() if head.startswith(signatures)), None)


def _zstd_window(frame: bytes) -> int:
    """The window that a frame's header states, or its content's size if that is stated and smaller (RFC 8878)."""
    descriptor = frame[4]
    size_bytes = (0, 2, 4, 8)[descriptor >> 6]
    dictionary_bytes = (0, 1, 2, 4)[descriptor & 3]

    def content(start: int, count: int) -> int:
        return int.from_bytes(frame[start : start + count], "little") + 256  # sizes of two bytes count from there

    is_one_segment = descriptor & 0x20
    if is_one_segment:
        return content(5 + dictionary_bytes, max(1, size_bytes))

    exponent, mantissa = divmod(frame[5], 8)
    window = (8 + mantissa) << (7 + exponent)
    return min(window, content(6 + dictionary_bytes, size_bytes)) if size_bytes else window


def require_room(path: str, room: int | None) -> None:
    """Before the first pass, which comes before any plan."""
    if room is None or (window := decoder_memory(path)) <= room:
        return
    with unpacked(path) as stream:  # a window fills only with data, so a short file fits
        short = any(not stream.read(MIB // 4) for _ in range(max(1, 3 * room // MIB)))
    if not short:
        raise ResourceError(
            f"{path} is compressed with a window of {size(window)}, more than the memory bound leaves; unpack it "
            f"first, or give it {memory_flag(window + machine.rss() + 50 * MIB)} or more."
        )


def decoder_memory(path: str) -> int:
    """What unpacking it holds. The header says how large a window xz or zstd needs, which fills only with data."""
    kind = compression(path)
    with open(path, "rb") as stream:
        head = stream.read(64)
    window = 4 * MIB if kind in ("bzip2", "zip") else 0
    if kind == "xz" and 0 < (at := head.find(b"\x21\x01", 12)) < len(head) - 2:
        window = (2 | head[at + 2] & 1) << min(head[at + 2] // 2 + 11, 40)
    elif kind == "zstd" and len(frame := head[max(0, head.find(_ZSTD)) :]) > 5:
        window = _zstd_window(frame)
    if window > _LARGEST_WINDOW:
        raise InputError(f"{path} needs a window over the limit of {_LARGEST_WINDOW >> 20} MiB; unpack it first.")
    return window


def member_names(archive: Any) -> list[str]:
    """Without folders, and what macOS adds."""
    return [
        name
        for name in archive.namelist()
        if not name.endswith(("/", ".DS_Store")) and not name.startswith("__MACOSX/")
    ]


def _zstd(path: str) -> Any:
    for name in ("compression.zstd", "backports.zstd"):
        try:
            return import_module(name)
        except ImportError:
            continue
    raise missing_extra(f"{path} is compressed with zstd, which", "zstd")


@contextmanager
def unpacked(path: str, member: str | None = None) -> Iterator[IO[bytes]]:
    """Of a zip archive: `member`, or the only file."""
    errors: tuple[type[Exception], ...] = (EOFError, zlib.error)
    kind = compression(path)
    decoder_memory(path)
    try:
        with ExitStack() as stack:
            stream: Any = stack.enter_context(watched(path))
            stream.seek(0)
            if kind == "zip":
                import zipfile

                errors += (zipfile.BadZipFile, NotImplementedError, RuntimeError)
                archive = stack.enter_context(zipfile.ZipFile(stream))
                stream = stack.enter_context(archive.open(member or member_names(archive)[0]))
            elif kind:
                library = (
                    _zstd(path) if kind == "zstd" else import_module({"bzip2": "bz2", "xz": "lzma"}.get(kind, kind))
                )
                errors += tuple(
                    getattr(library, name)
                    for name in ("BadGzipFile", "LZMAError", "ZstdError")
                    if hasattr(library, name)
                )
                stream = stack.enter_context(library.open(stream))
            yield BufferedReader(stream, 1 << 16) if kind else stream
    except Exception as error:
        if not isinstance(error, (*errors, OSError)):
            raise
        if not isinstance(error, errors) and (
            getattr(error, "errno", None) or not kind
        ):  # bzip2's own error has no number
            raise
        raise InputError(f"{path} is truncated or damaged ({error}); copy it again.") from error
