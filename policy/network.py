"""A trained network, run by NumPy: serving imports no torch."""

from collections.abc import Mapping
from contextlib import AbstractContextManager
from itertools import count, takewhile

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import ThreadpoolController

from tpmppo.errors import InputError
from .policy_file import PolicyFile

Float32s = NDArray[np.float32]
_BLAS = ThreadpoolController().select(user_api="blas")


def one_thread() -> AbstractContextManager[object]:
    """Limit NumPy to one thread. On a busy host, its threads spin while they wait for a core."""
    limited: AbstractContextManager[object] = _BLAS.limit(limits=1)
    return limited


def check_features(policy: PolicyFile, feature_version: int) -> None:
    if policy.feature_version != feature_version:
        raise InputError(
            f"This {policy.algorithm} policy was trained on feature version {policy.feature_version!r}, "
            f"but this tpmppo computes version {feature_version}. Train it again with `tpmppo train`."
        )


class Mlp:
    """The NumPy side of `policy.training.layers.mlp`: the tensors `<name>.0.weight`, `<name>.0.bias`, ..."""

    def __init__(self, tensors: Mapping[str, Float32s], name: str, inputs: int, outputs: int) -> None:
        self._layers: list[tuple[Float32s, Float32s]] = []
        broken = InputError(
            f"The policy's {name!r} tensors are not a network from {inputs} inputs to {outputs} outputs. "
            "Train it again with `tpmppo train`."
        )
        width = inputs
        for layer in takewhile(lambda n: f"{name}.{n}.weight" in tensors, count()):
            weight, bias = tensors[f"{name}.{layer}.weight"], tensors.get(f"{name}.{layer}.bias")
            if bias is None or bias.ndim != 1 or weight.shape != (len(bias), width):
                raise broken
            self._layers.append((np.array(weight.T, np.float32, order="C"), bias.astype(np.float32)))
            width = len(bias)
        if not self._layers or width != outputs:
            raise broken

    def __call__(self, inputs: NDArray[np.floating]) -> Float32s:
        """The forward pass. The last axis of `inputs` holds the features."""
        values = inputs.reshape(-1, inputs.shape[-1]).astype(np.float32, copy=False)
        for weight, bias in self._layers[:-1]:
            values = values @ weight
            values += bias
            np.tanh(values, out=values)
        weight, bias = self._layers[-1]
        return (values @ weight + bias).reshape(*inputs.shape[:-1], len(bias))


def best_choice(scores: Float32s, mask: NDArray[np.bool_]) -> NDArray[np.intp]:
    """The allowed choice with the highest score, along the last axis."""
    return np.asarray(np.where(mask, scores, -np.inf).argmax(axis=-1))


def sampled_choice(scores: Float32s, mask: NDArray[np.bool_], rng: np.random.Generator) -> NDArray[np.intp]:
    """A draw from the softmax over the allowed choices, by the Gumbel-max trick."""
    return best_choice(scores + rng.gumbel(size=scores.shape).astype(np.float32), mask)
