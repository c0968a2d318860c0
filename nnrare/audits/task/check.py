"""Measure clean accuracy, and name the cause where the model, the data and the labels do not fit together."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from scipy.special import bdtr

from nnrare.audits.pairing import announce_size
from nnrare.audits.task.lone_output import lone_output_doubt, threshold_at_half
from nnrare.audits.task.numbering import numbering_causes
from nnrare.audits.task.sample import (
    CLEAR_CHANCE,
    CLEAR_ERRORS,
    FEWEST_INPUTS,
    MOST_INPUTS,
    NEAR_CHANCE,
    Sample,
    draw_sample,
)
from nnrare.audits.task.scaling import better_scaling, channels_last
from nnrare.datasets.dataset import Dataset
from nnrare.datasets.preprocessing import Normalization
from nnrare.networks import Network, OutputReading
from nnrare.perturbations import InputSpace
from nnrare.support.errors import InputError

# A few inputs show that a model is guessing only if one with this accuracy would hardly ever do so badly on them.
_FAIR_ACCURACY = 0.8
# A normalisation that gains less accuracy than this may be a quirk of the model, so it is only a warning.
_SLIGHT_GAIN = 0.2


@dataclass(frozen=True)
class CleanAccuracy:
    """The share of `count` labelled inputs that the model gets right without noise; None if there are none.

    Attributes:
        doubts: those of the `warnings` that put the task itself in doubt, so that no result can be signed off.
    """

    accuracy: float | None
    count: int
    warnings: list[str]
    doubts: list[str] = field(default_factory=list)

    def require_any_class(self, labels: Iterable[int | None], classes: int) -> None:
        """Refuse with the cause, and not just the symptom, where none of these labels can be audited."""
        if self.doubts and not any(label is None or 0 <= label < classes for label in labels):
            raise InputError(self.doubts[0])


def check_preprocessing(
    network: Network, dataset: Dataset, *, clip: Any = None, normalize: Normalization | None = None
) -> CleanAccuracy:
    """Measure clean accuracy on a fixed sample, and say what looks wrong with the outputs, labels or preprocessing."""
    announce_size(network, dataset)
    if network.reading is OutputReading.OUTPUTS:
        return CleanAccuracy(None, 0, [])
    if dataset.has_targets:
        raise InputError(
            "this data's labels were read as a regressor's targets; pass fails='error:T', or load it again"
        )
    space = InputSpace.checked(dataset.shape, dataset.columns, clip)
    sample = draw_sample(network, dataset, space, normalize) if dataset.labelled or network.bare_output else None
    if sample is None:
        return CleanAccuracy(None, 0, [])
    if not dataset.labelled:
        doubts = [doubt] if (doubt := lone_output_doubt(sample)) else []
        return CleanAccuracy(None, 0, doubts, doubts)
    warnings, (least, most) = [], sample.span
    if (clip := space.clip) and isinstance(clip[0], float) and (least < clip[0] or most > clip[1]):
        warnings.append(
            f"the data spans {least:.4g}..{most:.4g}, beyond --clip {clip[0]:g},{clip[1]:g}; "
            "clipping comes before --normalize, so give it in the data's units"
        )
    finding, doubtful = _diagnose(sample)
    found = [finding] if finding else []
    return CleanAccuracy(float(sample.right.mean()), len(sample), warnings + found, found if doubtful else [])


def _diagnose(sample: Sample) -> tuple[str | None, bool]:
    """The best explanation of whatever is wrong, and whether it puts the task in doubt."""
    mismatch, regressor = _class_mismatch(sample), lone_output_doubt(sample)
    causes = [cause for cause in numbering_causes(sample) if mismatch or sample.improves(cause.right)]
    causes += filter(None, [threshold_at_half(sample), channels_last(sample)])
    # Where the classes do not fit, no normalisation can help.
    scaling = None if mismatch else better_scaling(sample)
    best = max([*causes, *filter(None, [scaling])], key=lambda cause: cause.right.mean(), default=None)
    if best is None and regressor:
        return regressor, True
    if mismatch:
        advice = "check that they belong together, or if the labels are a regressor's targets, pass --fails error:T"
        if sample.dataset.label_names:
            advice = "give the model's own class numbers as the labels or the folders' names, or its --class-names"
        elif sample.dataset.class_names:
            advice = "give --class-names a name for each of the model's scores"
        return f"{mismatch}; {best.text if best else advice}", True
    if best:
        slight = best is scaling and best.right.mean() - sample.right.mean() < _SLIGHT_GAIN
        return best.text, bool(regressor) or not slight
    return _near_chance_warning(sample)


def _class_mismatch(sample: Sample) -> str | None:
    dataset, classes = sample.dataset, sample.network.classes
    if (names := dataset.class_names) and len(names) != classes:
        return f"the data names {len(names):,} class{'es' * (len(names) > 1)}, but the model has {classes:,}"
    # Labels cost nothing to read, so a costly model does not limit how many are seen.
    labels = [dataset.label(index) or 0 for index in dataset.spread(MOST_INPUTS)]
    if outside := [label for label in labels if not 0 <= label < classes]:
        return f"the data has the label {max(outside)}, but the model has only {classes} classes, 0 to {classes - 1}"
    return None


def _near_chance_warning(sample: Sample) -> tuple[str | None, bool]:
    """A warning if accuracy is near chance, and whether chance agreement alone could explain it."""
    count, accuracy = len(sample), sample.right.mean()
    labels, counts = np.unique(sample.labels, return_counts=True)
    given, answered = counts / count, (sample.highest == labels[:, None]).mean(axis=1)
    # Cohen's agreement by chance, for answers that ignore the inputs, with Fleiss's variance.
    expected = given @ answered
    variance = max(expected + expected**2 - (given * answered) @ (given + answered), 0) / count
    by_chance = accuracy - expected <= CLEAR_ERRORS * math.sqrt(variance) or math.isclose(accuracy, expected)
    if sample.near_chance:
        chance = sample.chance
        enough = count >= FEWEST_INPUTS or bdtr(sample.right.sum(), count, _FAIR_ACCURACY) < CLEAR_CHANCE
    else:
        # Where one class is common, answering it every time already scores well.
        chance = expected
        enough = (
            by_chance and count - counts.max() >= FEWEST_INPUTS and accuracy < expected + NEAR_CHANCE * (1 - expected)
        )
    if not enough:
        return None, False
    constant = f", and gives class {sample.highest[0]} for all" * (len(set(sample.highest)) == 1)
    return (
        f"the model gets {accuracy:.0%} of {count} clean inputs right, where chance is {chance:.2g}{constant}; "
        "no usual renumbering or normalisation mends that, so check that the model, its weights, the preprocessing "
        "and the labels belong together",
        by_chance,
    )
