"""A user's frame as clean columns and a sample, with its weights, clusters and limits.

Nothing here knows of a formula.
"""
