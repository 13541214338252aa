"""The end of a trial: what to settle before the lock, the release of allocations, and the flow."""
