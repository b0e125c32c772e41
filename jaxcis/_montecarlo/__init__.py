"""From weights to estimates: errors, verdicts, batching and tuning, for any method."""
