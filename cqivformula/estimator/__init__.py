"""The estimators on arrays, in the notation of their papers.

`interface` says what an estimator is. To read CQIV beside its paper, start at `steps`.
"""
