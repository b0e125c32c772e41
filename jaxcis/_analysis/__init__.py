"""`fit`, its result, and the questions that can be put to that."""
