"""A model with one output is read as a logit, with its threshold at 0. A regressor looks just the same."""

import numpy as np
from torch import Tensor

from nnrare.audits.task.sample import Cause, Sample, clearly_better
from nnrare.networks import Network

# The odds that a larger logit stands for overflow float32, so no training loss asks for one.
_LARGEST_LOGIT = 88.0
# An output this close to its label is nearer to it than to the threshold between the two labels.
_NEAR_LABEL = 0.25


def logit_doubt(network: Network, scores: Tensor) -> str | None:
    """A warning if the model has a lone output that cannot be a logit, going by one input's clean scores or margins."""
    size = float(scores.detach().abs().max()) if network.bare_output else 0.0
    return _warning(f"lies {size:.4g} from its threshold of 0") if size > _LARGEST_LOGIT else None


def lone_output_doubt(sample: Sample) -> str | None:
    """A warning unless the data shows that the model's lone output is a logit."""
    outputs, labelled = sample.last_scores[np.isfinite(sample.last_scores)], sample.dataset.labelled
    if not (sample.network.bare_output and len(outputs)):
        return None
    low, high = f"{outputs.min():.4g}", f"{outputs.max():.4g}"
    seen = f"is {low}" if low == high else f"spans {low} to {high}"
    seen += f" on {len(outputs):,} clean input{'s' * (len(outputs) > 1)}"
    logit_sized = np.median(np.abs(outputs)) <= _LARGEST_LOGIT
    if outputs.min() <= 0 < outputs.max():
        # If the labels do not match such outputs, the checks that every model gets will find that.
        is_logit = labelled or logit_sized
    else:
        is_logit = labelled and logit_sized and sample.right.all()
        seen += ", never crossing its threshold of 0"
    if is_logit:
        return None
    return _warning(seen, "" if labelled else "give labelled data of both classes, or ")


def threshold_at_half(sample: Sample) -> Cause | None:
    """A lone output that was fitted to the labels 0 and 1 themselves. Logits would stray much further from them."""
    if not (sample.network.bare_output and np.median(np.abs(sample.last_scores - sample.labels)) < _NEAR_LABEL):
        return None
    right = (sample.last_scores > 0.5) == sample.labels
    if not clearly_better(right, sample.right):
        return None
    return Cause(
        f"the model's one output lies near the labels 0 and 1, and is no logit: a threshold of 0.5 gets "
        f"{right.mean():.0%} of {len(sample):,} clean inputs right, against {sample.right.mean():.0%} at 0; "
        "wrap the model in a module that subtracts 0.5",
        right,
    )


def _warning(seen: str, with_data: str = "") -> str:
    return (
        f"the model's one output {seen}, so it may be a regressor's value and not a classifier's logit; if it is a "
        f"logit, {with_data}end the model in a sigmoid; for a regressor, pass --fails change:T or error:T"
    )
