"""A model's weights and optimiser state as NumPy arrays, and back."""

from typing import Any

import torch
from sb3_contrib import MaskablePPO

from agents.checkpoints import OPTIMIZER
from qswitch_env.common.arrays import Array


def model_arrays(model: Any) -> dict[str, Array]:
    tensors = dict(model.policy.state_dict())
    for index, state in model.policy.optimizer.state_dict()["state"].items():
        tensors |= {f"{OPTIMIZER}{index}.{key}": value for key, value in state.items()}
    return {name: tensor.detach().cpu().numpy().copy() for name, tensor in tensors.items()}


def restore_arrays(model: MaskablePPO, arrays: dict[str, Array]) -> None:
    weights, optimizer = {}, model.policy.optimizer.state_dict()
    for name, array in arrays.items():
        if name.startswith(OPTIMIZER):
            _, index, key = name.split(".")
            optimizer["state"].setdefault(int(index), {})[key] = torch.tensor(array)
        else:
            weights[name] = torch.tensor(array)
    model.policy.load_state_dict(weights)
    model.policy.optimizer.load_state_dict(optimizer)
