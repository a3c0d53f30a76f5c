"""Look for mistakes as the table of a new model is read. A saved model is not checked again."""

from ggpfr_pm.data.mistakes.baseline import baseline_as_covariate, flat_visit
from ggpfr_pm.data.mistakes.repeats import interleaved_subjects, repeated_rows, restarted_labels
from ggpfr_pm.data.mistakes.sample import Sample
from ggpfr_pm.data.mistakes.text import alphabetical_visits
from ggpfr_pm.support.errors import DataWarning, warn


def _shared_labels(sample: Sample) -> str | None:
    return restarted_labels(sample) or interleaved_subjects(sample)


_CHECKS = (repeated_rows, _shared_labels, alphabetical_visits, baseline_as_covariate, flat_visit)


def warn_of_mistakes(sample: Sample) -> None:
    """Each of them can also be a sound design, so none is refused."""
    for check in _CHECKS:
        if message := check(sample):
            warn(message, DataWarning)
