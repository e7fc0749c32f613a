"""The torch side of our networks. `policy.network.Mlp` runs the same ones without torch."""

import math
from collections.abc import Mapping
from itertools import pairwise

import torch
from torch import Tensor, nn

from ..network import Float32s

# The logit of a masked action. It is finite, since −∞ would make the entropy and its gradient NaN.
_MASKED_LOGIT = -1e9


def mlp(*sizes: int, output_gain: float = 1.0) -> nn.Sequential:
    """Tanh layers with orthogonal weights. An actor starts near uniform with an `output_gain` of 0.01."""
    network = nn.Sequential()
    for n, (inputs, outputs) in enumerate(pairwise(sizes), start=2):
        layer = nn.Linear(inputs, outputs)
        nn.init.orthogonal_(layer.weight, output_gain if n == len(sizes) else math.sqrt(2))
        nn.init.zeros_(layer.bias)
        network.extend([layer, nn.Tanh()])
    del network[-1]
    return network


def frozen_mlp(tensors: Mapping[str, Float32s], name: str) -> nn.Sequential:
    """The inverse of `tensors_of`, as a network that does not learn."""
    weights = [tensors[f"{name}.{n}.weight"] for n in range(len(tensors)) if f"{name}.{n}.weight" in tensors]
    network = mlp(weights[0].shape[1], *map(len, weights)).requires_grad_(False)
    for n, layer in enumerate(network[::2].children()):
        layer.load_state_dict(
            {kind: torch.tensor(tensors[f"{name}.{n}.{kind}"]) for kind in ("weight", "bias")}
        )
    return network


def tensors_of(network: nn.Sequential, name: str) -> dict[str, Float32s]:
    """A copy of the weights, named as `Mlp` and a policy file expect."""
    layers = (layer for layer in network if isinstance(layer, nn.Linear))
    return {
        f"{name}.{n}.{kind}": tensor.detach().numpy().copy()
        for n, layer in enumerate(layers)
        for kind, tensor in layer.named_parameters()
    }


def masked_choice(logits: Tensor, masks: Tensor, actions: Tensor) -> tuple[Tensor, Tensor]:
    """The paper's action mask: the actions' log probability, and the entropy, over the last axis."""
    log_probs = torch.log_softmax(logits.masked_fill(~masks, _MASKED_LOGIT), dim=-1)
    entropy = -(log_probs.exp() * log_probs).sum(dim=-1)
    return log_probs.gather(-1, actions.long().unsqueeze(-1)).squeeze(-1), entropy
