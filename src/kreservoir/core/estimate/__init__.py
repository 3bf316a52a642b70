"""Estimates of the input from its samples: questions, and the statistics that answer them.

This package reads the messages of `formats`, and may import `privacy` and `fields`, but not `snapshot`.
"""

from kreservoir.core.estimate.question import Estimate, Question

__all__ = ["Estimate", "Question"]
"""Earlier releases exported these names from here, and their pickles refer to this path."""
