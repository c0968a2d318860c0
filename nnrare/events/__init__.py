"""Events: what counts as a failure, in terms of a model's outputs."""

from nnrare.events.base import CleanOutputs, Event
from nnrare.events.linear import LinearConditions
from nnrare.events.top_one import TopOne

__all__ = ["CleanOutputs", "Event", "LinearConditions", "TopOne"]
