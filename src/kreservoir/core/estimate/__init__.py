"""What a sample says of its input: questions, and the statistics that answer them.

It reads the messages of `formats`, and may import `privacy` and `fields`, but not `snapshot`.
"""

from kreservoir.core.estimate.question import Estimate, Question

__all__ = ["Estimate", "Question"]
"""Released under this path, which pickles name too."""
