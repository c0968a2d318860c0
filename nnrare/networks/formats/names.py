"""What wrappers and training add to the names in a state dict."""

import re

from torch import Tensor

# torch.compile, FSDP, activation checkpointing and Lightning's strategies. No model gives a child such a name.
PRIVATE_WRAPPERS = frozenset(
    {"_orig_mod", "_fsdp_wrapped_module", "_fpw_module", "_checkpoint_wrapped_module", "_forward_module", "_module"}
)
# DataParallel and AveragedModel. A model may also have a child of this name.
WRAPPERS = PRIVATE_WRAPPERS | {"module"}

# Lightning saves the class weights of a loss along with the model.
_LOSS_WEIGHTS = re.compile(r"(^|\.)(criterion|loss\w*)\.(pos_)?weight$")
_COUNTERS = ("n_averaged", "initted", "num_updates")


def unwrapped(name: str, wrappers: frozenset[str] = WRAPPERS) -> str:
    *modules, role = name.split(".")
    return ".".join([*(module for module in modules if module not in wrappers), role])


def is_bookkeeping(name: str, tensor: Tensor) -> bool:
    """Whether this is a record of the training, on which no score depends."""
    role = name.rpartition(".")[2]
    # A quantiser's step is learnt, and is no whole number.
    counts = role in _COUNTERS or (role == "step" and not tensor.is_floating_point())
    return (counts and tensor.numel() == 1) or bool(_LOSS_WEIGHTS.search(unwrapped(name)))
