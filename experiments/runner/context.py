"""What a running study is given: resumable units of work, keys, progress and devices."""

import hashlib
import io
import json
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh

from ..readers.reading import Reading
from .folder import Folder
from .processes import from_writer, to_host
from .progress import Display
from .result import Row, plain

Item = TypeVar("Item")
_ComputeRows = Callable[[jax.Array], Sequence[Mapping[str, Any]]]


class Context:
    """Runs a study's units of work, or recalls them from an interrupted run.

    A unit's key depends on the seed and the unit's name alone, and its outcome is always read
    back from the bytes that were saved. So a resumed run ends with the numbers of an unbroken
    one. A unit may use what earlier units returned: that is how a long fit goes in stages.

    Attributes:
        mesh: The devices to hand to `jd.replicate`, or None if there is just one.
        reading: What to hand to a reader of the data file. Its notes go into the report.
    """

    def __init__(
        self,
        seed: int,
        folder: Folder,
        display: Display,
        mesh: Mesh | None,
        reading: Reading | None = None,
    ) -> None:
        self.mesh = mesh
        self.reading = reading or Reading()
        self._seed = seed
        self._folder = folder
        self._display = display
        self._names: set[str] = set()

    def key(self, name: str) -> jax.Array:
        """The key of that name, for randomness that units share, such as simulated data."""
        digest = hashlib.sha256(f"{self._seed}/{name}".encode()).digest()
        words = jnp.asarray(np.frombuffer(digest[:8], "<u4"))
        return jax.random.wrap_key_data(words, impl="threefry2x32")

    def rows(self, name: str, compute: _ComputeRows) -> list[Row]:
        """Returns the rows of `compute(key)`, in Python's types, saved as the unit `name`."""

        def encode(key: jax.Array) -> bytes:
            return json.dumps(plain(list(compute(key)))).encode()

        return json.loads(self._unit(name, ".json", encode))

    def all_rows(self, units: Mapping[str, _ComputeRows], description: str) -> list[Row]:
        """The rows of several units in turn, under a progress bar."""
        names = self.track(units, description)
        return [row for name in names for row in self.rows(name, units[name])]

    def arrays(
        self, name: str, compute: Callable[[jax.Array], Mapping[str, Any]]
    ) -> dict[str, np.ndarray]:
        """Returns the flat dict of arrays of `compute(key)`, saved as the unit `name`."""

        def encode(key: jax.Array) -> bytes:
            buffer = io.BytesIO()
            arrays: dict[str, Any] = {label: to_host(x) for label, x in compute(key).items()}
            np.savez(buffer, **arrays)
            return buffer.getvalue()

        with np.load(io.BytesIO(self._unit(name, ".npz", encode)), allow_pickle=False) as saved:
            return dict(saved)

    def track(self, items: Collection[Item], description: str) -> Iterator[Item]:
        """Yields `items` under a progress bar. Loops may nest."""
        return self._display.track(items, description)

    def _unit(self, name: str, suffix: str, encode: Callable[[jax.Array], bytes]) -> bytes:
        if name in self._names:
            raise RuntimeError(f"Two units of work are named {name!r}, so they would share a key.")
        self._names.add(name)
        # Units saved from a misreading of the same file must not be mixed with new ones.
        stored = f"corrected/{name}" if self.reading.is_corrected else name
        stored = f"corrected again/{name}" if self.reading.is_corrected_again else stored
        if saved := from_writer(lambda: self._folder.load_unit(stored, suffix)):
            return saved
        content = encode(self.key(name))
        from_writer(lambda: self._folder.save_unit(stored, suffix, content))
        # Timings differ between processes, and all must go on from the same numbers.
        return from_writer(lambda: content)
