"""Events: what counts as a failure, in terms of a model's outputs."""

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.criteria import MISCLASSIFIED, Criterion, as_criterion
from nnrare.events.linear import LinearConditions

__all__ = ["MISCLASSIFIED", "CleanOutputs", "Criterion", "Event", "LinearConditions", "as_criterion"]
