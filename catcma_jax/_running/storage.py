"""Named arrays and a manifest in a directory, written all or not at all.

    <path>/catcma-<number>/manifest.json   format version, checksums, and the caller's entries
    <path>/catcma-<number>/arrays/         Orbax

A save is written under another name and then renamed, and only then are older ones removed.
"""

import json
import os
import re
import shutil
import uuid
import zlib
from pathlib import Path
from typing import Any

import jax
import numpy as np

from catcma_jax import _checks

FORMAT_VERSION = 1

_SAVE = re.compile(r"catcma-(\d+)")
_UNFINISHED = "catcma-unfinished-"


def orbax() -> Any:
    """The Orbax module, if it can be used here."""
    if jax.process_count() > 1:
        raise ValueError("Checkpoints work in one process only, not under jax.distributed.")
    return _checks.import_extra("orbax.checkpoint", "checkpoint")


def directory(path: Any) -> Path:
    """An absolute local path that is not a file."""
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "://" in os.fspath(path):
        raise TypeError(f"A checkpoint's path must name a local directory, not {path!r}.")
    result = Path(path).expanduser().resolve()
    if result.exists() and not result.is_dir():
        raise NotADirectoryError(f"A checkpoint is a directory, but {result} is a file.")
    return result


def latest(root: Path) -> Path | None:
    """The newest finished save."""
    return max(_saves(root), key=_number, default=None)


def read_manifest(save: Path) -> dict[str, Any]:
    """The manifest of a save, if this version can read it."""
    try:
        manifest = json.loads((save / "manifest.json").read_bytes())
        version = manifest["format_version"]
        is_newer = version > FORMAT_VERSION
        intact = is_newer or manifest.pop("checksum") == _manifest_checksum(manifest)
    except (OSError, ValueError, LookupError, TypeError) as error:
        raise _damaged(save, f"its manifest cannot be read ({error})") from error
    if is_newer:
        raise ValueError(
            f"The checkpoint {save} has the newer format {version}, and this catcma_jax reads up"
            f" to {FORMAT_VERSION}. Upgrade catcma-jax."
        )
    if not intact:
        raise _damaged(save, "its manifest has been changed")
    return manifest


def read_arrays(save: Path, manifest: dict[str, Any]) -> dict[str, np.ndarray]:
    """The arrays of a save. Nothing in the files is run, or chooses the code that reads them."""
    ocp = orbax()
    arguments = {name: ocp.RestoreArgs(restore_type=np.ndarray) for name in manifest["arrays"]}
    try:
        with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as checkpointer:
            restore = ocp.args.PyTreeRestore(restore_args=arguments)
            arrays = checkpointer.restore(save / "arrays", args=restore)
    except Exception as error:  # Orbax and TensorStore raise many kinds
        raise _damaged(save, "its arrays cannot be read") from error
    arrays = {name: np.asarray(array) for name, array in arrays.items()}
    if _checksums(arrays) != manifest["arrays"]:
        raise _damaged(save, "its arrays do not match their checksums")
    return arrays


def write(root: Path, entries: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
    """Add a save, and then remove those before it."""
    ocp = orbax()
    earlier = _saves(root)
    draft = root / f"{_UNFINISHED}{uuid.uuid4().hex}"
    draft.mkdir(parents=True)
    with ocp.Checkpointer(ocp.PyTreeCheckpointHandler()) as checkpointer:
        checkpointer.save(draft / "arrays", args=ocp.args.PyTreeSave(arrays))
    manifest = {"format_version": FORMAT_VERSION, **entries, "arrays": _checksums(arrays)}
    with (draft / "manifest.json").open("w", encoding="ascii") as file:
        json.dump(manifest | {"checksum": _manifest_checksum(manifest)}, file, indent=1)
        file.flush()
        os.fsync(file.fileno())
    draft.rename(root / f"catcma-{max(map(_number, earlier), default=0) + 1:06}")
    for outdated in [*earlier, *root.glob(f"{_UNFINISHED}*")]:
        shutil.rmtree(outdated, ignore_errors=True)


def _saves(root: Path) -> list[Path]:
    return [entry for entry in root.glob("catcma-*") if _SAVE.fullmatch(entry.name)]


def _number(save: Path) -> int:
    return int(save.name.removeprefix("catcma-"))


def _checksums(arrays: dict[str, np.ndarray]) -> dict[str, str]:
    return {
        name: f"{x.dtype}{list(x.shape)} {zlib.crc32(x.tobytes()):08x}"
        for name, x in arrays.items()
    }


def _manifest_checksum(manifest: dict[str, Any]) -> str:
    return f"{zlib.crc32(json.dumps(manifest, sort_keys=True).encode()):08x}"


def _damaged(save: Path, cause: str) -> ValueError:
    return ValueError(f"The checkpoint {save} is cut off or damaged: {cause}.")
