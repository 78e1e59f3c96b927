"""What the correction needs to know of a model. ``_models`` supplies it."""

from typing import ClassVar, Protocol

from .._input.targets.outcome import Outcome
from .._likelihood.likelihoods import Likelihood
from .._likelihood.solver import RawFit


class CorrectableModel(Protocol):
    """A model, as the correction sees it."""

    #: Whether Jeffreys' penalty alone removes the inflation. It cannot where that comes through a
    #: shape or a baseline.
    jeffreys_suffices: ClassVar[bool]
    #: Whether many thin levels inflate a few other columns in a way that those cannot show.
    is_inflated_by_thin_levels: ClassVar[bool]
    #: Up to this rank, Jeffreys' penalty serves data without a maximum better than a ridge does.
    firth_rank: ClassVar[int]
    #: With less information than this in all, a study of few columns has them all in focus.
    firth_information: ClassVar[float]
    #: In words: what a column may separate, and what else a combination of columns may do.
    sides: ClassVar[str]
    other_cause: ClassVar[str]
    #: What is wrong with a level whose coefficient has no maximum.
    empty_level_words: ClassVar[str]
    #: The penalty of its focus columns, in a sentence.
    firth_words: ClassVar[str]

    def likelihood(self, outcome: Outcome) -> Likelihood:
        """Return the likelihood of these rows."""

    def check_maximum(self, raw: RawFit) -> None:
        """Raise ``ValueError`` if the maximum says nothing of the parameters."""
