"""A list, as of the shards' estimates, that moves to disk when it grows."""

import pickle
import tempfile
import weakref
from collections.abc import Sequence
from typing import Any

_MEMORY_BYTES = 2**25


class Spool(Sequence[Any]):
    """Values in the order of `names`. Each read makes a new copy."""

    def __init__(self) -> None:
        self.names: list[str] = []
        self._offsets: dict[str, int] = {}
        self._file = tempfile.SpooledTemporaryFile(_MEMORY_BYTES)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def put(self, name: str, value: Any) -> None:
        self.names.append(name)
        self._file.seek(0, 2)
        self._offsets[name] = self._file.tell()
        pickle.dump(value, self._file, protocol=5)

    def __len__(self) -> int:
        return len(self.names)

    def __getitem__(self, index: Any) -> Any:
        self._file.seek(self._offsets[self.names[index]])
        return pickle.load(self._file)
