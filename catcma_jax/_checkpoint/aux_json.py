"""An evaluation's `aux` as JSON, for the journal. Whatever is encoded can be decoded.

Lists, strings, numbers and `None` are themselves. Anything else is a dict with one key, which says
what it stands for: `{"tuple": items}`, `{"dict": pairs}` or `{"array": [dtype, shape, base64]}`.
"""

import base64
import dataclasses
import warnings
from collections.abc import Hashable, Mapping

import jax
import numpy as np

from catcma_jax._numbers import is_tensor, unwrapped

_DEEPEST = 100  # JSON's parser recurses, and so would an aux that holds itself
_MOST_BITS = 2_000  # of an integer: Python refuses to parse very long ones
_LEFT_OUT = object()


class Encoder:
    """Encodes each aux of a search, with one warning for each kind of thing that it cannot keep."""

    def __init__(self) -> None:
        self._warned: set[str] = set()

    def encode(self, aux: object, above: tuple[int, ...] = ()) -> object:
        """What `json.dumps` can write. `above` has the `id` of each container around `aux`."""
        if aux is None or type(aux) in (bool, float, str):
            return aux
        if type(aux) is int and aux.bit_length() <= _MOST_BITS:
            return aux
        if id(aux) in above or len(above) > _DEEPEST:
            self._warn(aux, "that holds itself or is nested too deeply will be None")
            return None
        above = *above, id(aux)
        if isinstance(aux, list | tuple) and type(aux) in (list, tuple):
            items = [self.encode(item, above) for item in aux]
            return items if type(aux) is list else {"tuple": items}
        if isinstance(aux, Mapping):
            pairs = ((self._key(key), value) for key, value in aux.items())
            return {"dict": [[k, self.encode(x, above)] for k, x in pairs if k is not _LEFT_OUT]}
        if array := _encoded_array(aux):
            return array
        fields = _fields(aux)
        self._warn(aux, "will be None" if fields is None else "will be a dict")
        return self.encode(fields, above)

    def _key(self, key: object) -> object:
        """An encoded key that is equal to `key` once it is decoded, or `_LEFT_OUT`."""
        if (plain := _plain_key(key)) is _LEFT_OUT:
            self._warn(key, "that is a dict's key will be left out, with its value")
            return _LEFT_OUT
        if repr(plain) != repr(key):
            self._warn(key, f"that is a dict's key will be an equal, plain {type(plain).__name__}")
        return self.encode(plain)

    def _warn(self, value: object, fate: str) -> None:
        message = f"A checkpoint holds no objects, so after resuming, a {type(value).__name__} in"
        if (message := f"{message} aux {fate}.") not in self._warned:
            self._warned.add(message)
            warnings.warn(message, stacklevel=2)


def decode(encoded: object) -> object:
    """The aux that an `Encoder` was given, as far as it was kept."""
    match encoded:
        case list():
            return [decode(item) for item in encoded]
        case {"tuple": items}:
            return tuple(map(decode, items))
        case {"dict": pairs}:
            return {_hashable(decode(key)): decode(value) for key, value in pairs}
        case {"array": [kind, shape, data]}:
            return np.frombuffer(base64.b64decode(data), kind).reshape(shape).copy()[()]
    return encoded


def _plain_key(key: object) -> object:
    if isinstance(key, tuple):
        parts = tuple(map(_plain_key, key))
        return _LEFT_OUT if any(part is _LEFT_OUT for part in parts) else parts
    if key is None or type(key) in (bool, float) or isinstance(key, np.number | np.bool_):
        return key
    if isinstance(key, int) and key.bit_length() <= _MOST_BITS:
        return int(key)
    return str.__str__(key) if isinstance(key, str) else _LEFT_OUT


def _hashable(key: object) -> Hashable:
    """Journals of format 2 may have a key that was a named tuple or dataclass as a dict."""
    if isinstance(key, dict | list | tuple):
        return tuple(map(_hashable, key.values() if isinstance(key, dict) else key))
    return key


def _encoded_array(value: object) -> dict[str, object] | None:
    """`None` unless it is an array that reads back with the same dtype."""
    if not isinstance(value, np.ndarray | np.generic | jax.Array) and not is_tensor(value):
        return None
    try:
        array = np.asarray(unwrapped(value))
    except (TypeError, ValueError):  # a random key, or masked text
        return None
    if array.dtype.hasobject or not array.dtype.itemsize:
        return None
    for name in (array.dtype.str, array.dtype.name):  # bfloat16 and its kin go by name
        try:
            if np.dtype(name) == array.dtype:
                return {"array": [name, array.shape, base64.b64encode(array.tobytes()).decode()]}
        except TypeError:
            continue
    return None


def _fields(value: object) -> dict[str, object] | None:
    """The fields of a dataclass or a named tuple."""
    if dataclasses.is_dataclass(value) and not isinstance(value, type):
        return {field.name: getattr(value, field.name, None) for field in dataclasses.fields(value)}
    return value._asdict() if isinstance(value, tuple) and hasattr(value, "_asdict") else None
