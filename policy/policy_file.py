"""A trained policy on disk: safetensors, with its feature version and training settings as metadata."""

import json
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from safetensors import SafetensorError, safe_open
from safetensors.numpy import save

from tpmppo.errors import InputError
from tpmppo.files.atomic import atomic_path
from tpmppo.files.versions import check_version

FORMAT_VERSION = 1
SHIPPED_FOLDER = Path(__file__).parent / "weights"
# One key holds all the metadata, since safetensors writes several in random order.
_KEY = "tpmppo"


@dataclass(frozen=True)
class PolicyFile:
    algorithm: str
    batching: str
    feature_version: int
    settings: dict[str, Any]
    tensors: dict[str, NDArray[np.float32]]

    def __post_init__(self) -> None:
        if not (isinstance(self.algorithm, str) and isinstance(self.settings, dict)):
            raise TypeError("algorithm is a name, and settings a table")


def write_policy(path: Path, policy: PolicyFile) -> None:
    header = {key: value for key, value in vars(policy).items() if key != "tensors"}
    metadata = {_KEY: json.dumps({"version": FORMAT_VERSION, **header}, sort_keys=True)}
    with atomic_path(path) as scratch:
        scratch.write_bytes(save(policy.tensors, metadata))


def read_policy(path: Path) -> PolicyFile:
    try:
        with safe_open(path, framework="numpy") as file:
            header = json.loads(file.metadata()[_KEY])
            check_version(f"The policy {path}", header.pop("version"), FORMAT_VERSION)
            policy = PolicyFile(**header, tensors={name: file.get_tensor(name) for name in file.keys()})  # noqa: SIM118
    except (OSError, SafetensorError, ValueError, LookupError, TypeError, AttributeError) as error:
        cause = error if isinstance(error, OSError | SafetensorError) else "it has no tpmppo metadata"
        raise InputError(f"{path} is not a policy file ({cause}). `tpmppo train` makes one.") from error
    if not all(np.isfinite(tensor).all() for tensor in policy.tensors.values()):
        raise InputError(f"The policy {path} holds NaN or infinite weights. Train it again.")
    return policy
