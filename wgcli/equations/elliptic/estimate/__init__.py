"""The error estimator, which needs no exact solution. Start at estimator.py."""
