"""Run a Stata ``cqiv`` command line, or translate it to Python."""

from cqivformula.stata.entry import StataResults, run, translate

__all__ = ["StataResults", "run", "translate"]
