from tests.formula.conftest import df, model, stage  # noqa: F401
