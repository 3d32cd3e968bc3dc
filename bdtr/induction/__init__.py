"""The one backward-induction loop, and the parts that each method runs it with."""
