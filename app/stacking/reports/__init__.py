"""The statistics behind model cards and the stack's report."""
