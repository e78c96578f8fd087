"""The calls of `files` on Windows.

Files are opened so that they can be renamed and deleted while open, as elsewhere. Reads and writes state their
position, so threads can share a descriptor.
"""

import sys

assert sys.platform == "win32"

import ctypes  # noqa: E402
import msvcrt  # noqa: E402
import os  # noqa: E402
from ctypes import wintypes  # noqa: E402

import numpy as np  # noqa: E402

_KERNEL = ctypes.WinDLL("kernel32", use_last_error=True)
_READ, _WRITE, _SHARE_ALL, _OPEN_EXISTING, _OPEN_ALWAYS = 0x80000000, 0x40000000, 7, 3, 4
_END_OF_FILE, _LOCK_VIOLATION, _SET_SPARSE, _END_OF_FILE_INFO, _EXCLUSIVE_AT_ONCE = 38, 33, 0x900C4, 6, 3
_ATTRIBUTES, _FOLDERS_TOO, _BASIC_INFO = 0x80, 0x2000000, 0
_LOCKED_BYTE = 1 << 62  # a lock bars others from its bytes, so it lies beyond any data
# NTFS gives a sparse file up to one extent for each 64 KiB, and fails with error 665 at about 1.5 million extents.
_LARGEST_SPARSE = 32 << 30
_HANDLE, _WORD, _POINTER = wintypes.HANDLE, wintypes.DWORD, ctypes.c_void_p

_KERNEL.CreateFileW.argtypes = wintypes.LPCWSTR, _WORD, _WORD, _POINTER, _WORD, _WORD, _HANDLE
_KERNEL.CreateFileW.restype = _HANDLE
_KERNEL.ReadFile.argtypes = _KERNEL.WriteFile.argtypes = _HANDLE, _POINTER, _WORD, _POINTER, _POINTER
_KERNEL.LockFileEx.argtypes = _HANDLE, _WORD, _WORD, _WORD, _WORD, _POINTER
_KERNEL.GetFileInformationByHandleEx.argtypes = _HANDLE, ctypes.c_int, _POINTER, _WORD
_KERNEL.CloseHandle.argtypes = (_HANDLE,)
_KERNEL.SetFileInformationByHandle.argtypes = _HANDLE, ctypes.c_int, _POINTER, _WORD
_KERNEL.DeviceIoControl.argtypes = _HANDLE, _WORD, _POINTER, _WORD, _POINTER, _WORD, _POINTER, _POINTER


def _position(offset: int) -> ctypes.Array[ctypes.c_uint64]:
    """An OVERLAPPED structure."""
    return (ctypes.c_uint64 * 4)(0, 0, offset, 0)


def _failure(path: str | None = None) -> OSError:
    code = ctypes.get_last_error()
    return OSError(0, ctypes.FormatError(code).strip(". \r\n"), path, code)


def open_file(path: str, how: int, mode: int = 0o600) -> int:
    access = _READ | _WRITE * bool(how & os.O_RDWR)
    creation = _OPEN_ALWAYS if how & os.O_CREAT else _OPEN_EXISTING
    handle = _KERNEL.CreateFileW(path, access, _SHARE_ALL, None, creation, 0, None)
    if handle == _HANDLE(-1).value:
        raise _failure(path)
    return msvcrt.open_osfhandle(handle, how & os.O_RDWR | os.O_NOINHERIT)


def changed_at(path: str) -> int:
    """The ChangeTime of FILE_BASIC_INFO, since Python's st_ctime is the time of creation here. 0 if none is kept."""
    handle = _KERNEL.CreateFileW(path, _ATTRIBUTES, _SHARE_ALL, None, _OPEN_EXISTING, _FOLDERS_TOO, None)
    if handle == _HANDLE(-1).value:
        raise _failure(path)
    info = (ctypes.c_int64 * 5)()
    _KERNEL.GetFileInformationByHandleEx(handle, _BASIC_INFO, info, ctypes.sizeof(info))
    _KERNEL.CloseHandle(handle)
    return int(info[3])


def read_into(descriptor: int, into: memoryview, offset: int) -> int:
    done = _WORD()
    start = ctypes.addressof(ctypes.c_char.from_buffer(into))
    read = _KERNEL.ReadFile(msvcrt.get_osfhandle(descriptor), start, len(into), ctypes.byref(done), _position(offset))
    if not read and ctypes.get_last_error() != _END_OF_FILE:
        raise _failure()
    return done.value


def write_from(descriptor: int, parts: list[bytes | memoryview], offset: int) -> int:
    """Only the first part."""
    done = _WORD()
    data = parts[0]
    start = np.frombuffer(data, np.uint8).ctypes.data
    if not _KERNEL.WriteFile(msvcrt.get_osfhandle(descriptor), start, len(data), ctypes.byref(done), _position(offset)):
        raise _failure()
    return done.value


def truncate(descriptor: int, size: int) -> None:
    """The file becomes sparse if it can, or a write near its end would first fill all before it with zeros."""
    handle = msvcrt.get_osfhandle(descriptor)
    if os.fstat(descriptor).st_size + (1 << 24) < size <= _LARGEST_SPARSE:
        _KERNEL.DeviceIoControl(handle, _SET_SPARSE, None, 0, None, 0, ctypes.byref(_WORD()), None)
    if not _KERNEL.SetFileInformationByHandle(handle, _END_OF_FILE_INFO, ctypes.byref(ctypes.c_int64(size)), 8):
        raise _failure()


def sync(descriptor: int) -> None:
    os.fsync(descriptor)


def try_lock(descriptor: int) -> bool | None:
    """False if another holds the lock, and None if the file system has no locks."""
    if _KERNEL.LockFileEx(msvcrt.get_osfhandle(descriptor), _EXCLUSIVE_AT_ONCE, 0, 1, 0, _position(_LOCKED_BYTE)):
        return True
    return False if ctypes.get_last_error() == _LOCK_VIOLATION else None
