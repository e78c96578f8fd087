"""What a job has finished, kept behind the numbers in its partial output, so that it needs no scratch folder.

After the job's identity come entries, each a name and a record with a checksum. Formats 1 and 2 had a byte for each
finished column or block there, and no checksums; those come as the entry `marks`.
"""

import os
import struct

import numpy as np
import xxhash

from bri_cli.runtime.store.records import Record, packed, unpacked
from bri_cli.system import files

_FORMAT = b"bri ledger 3\n"
_ENTRY = struct.Struct("<4Q")  # the lengths of the name, of the record's index and of all; the checksum


class Ledger:
    def __init__(self, descriptor: int | None = None, offset: int = 0, identity: str = "") -> None:
        """It starts at `offset` in an open file. Without a file, nothing outlives the process."""
        self._descriptor = descriptor
        self._offset = offset
        self._start = identity.encode() + _FORMAT
        self.entries: dict[str, Record] = {}
        self._end = 0
        data = b"" if descriptor is None else files.bytes_at(descriptor, os.fstat(descriptor).st_size - offset, offset)
        self.found = bool(identity) and data.startswith(identity.encode())  # an earlier run of this job began it
        if data.startswith(self._start):
            self._read(data)
        elif self.found:
            self.entries["marks"] = {"done": np.frombuffer(data[len(identity) :], np.uint8) == 0xA5}

    def _read(self, data: bytes) -> None:
        """Up to the first entry that was cut short or is damaged."""
        self._end = len(self._start)
        while len(header := data[self._end : self._end + _ENTRY.size]) == _ENTRY.size:
            name, index, size, checksum = _ENTRY.unpack(header)
            body = data[self._end + _ENTRY.size :][:size]
            if xxhash.xxh3_64_intdigest(header[:24] + body) != checksum:
                return
            self.entries[body[:name].decode()] = unpacked(index, memoryview(body)[name:])
            self._end += _ENTRY.size + size

    def rewrite(self, entries: dict[str, Record]) -> None:
        """Keep only these."""
        self.entries = {}
        self._end = len(self._start)
        if self._descriptor is not None:
            files.truncate(self._descriptor, self._offset)
            files.write_at(self._descriptor, self._start, self._offset)
        for name, record in entries.items():
            self.add(name, record)

    def add(self, name: str, record: Record) -> None:
        if not self._end:
            self.rewrite(self.entries)
        self.entries[name] = record
        if self._descriptor is not None:
            index, data = packed(record)
            body = name.encode() + data
            lengths = struct.pack("<3Q", len(name.encode()), index, len(body))
            entry = lengths + struct.pack("<Q", xxhash.xxh3_64_intdigest(lengths + body)) + body
            files.write_at(self._descriptor, entry, self._offset + self._end)
            self._end += len(entry)
