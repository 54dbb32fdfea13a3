"""The native routes, one file for each thing that they are about."""
