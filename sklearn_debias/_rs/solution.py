"""A root of the RS equations."""

from dataclasses import dataclass

from .equations import Evaluation
from .state import Setting, State


@dataclass(frozen=True)
class Solution:
    """A root, with the cell values from which its fluctuations follow."""

    setting: Setting
    state: State
    saturated: bool  # theta is at its bound, and equation (6) asks for more
    reference: Evaluation  # at this root, or a better conditioned one that fluctuates alike
