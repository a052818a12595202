"""The release's number, which a test holds equal to that in pyproject.toml."""

__version__ = "0.5.0"
