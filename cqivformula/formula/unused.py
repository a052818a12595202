"""Options that were set but cannot act."""

from cqivformula.errors import CQIVError, Notes
from cqivformula.options import Options
from cqivformula.wording import listing


def check_effect(
    options: Options, notes: Notes, *, endogenous: bool, censored: bool, clustered: bool
) -> None:
    """Warn of idle options, and refuse those that suggest a model without its IV."""
    first_stage = (
        "first_stage first_stage_controls first_stage_link first_stage_rank n_grid"
    )
    if not endogenous and (idle := _changed(options, first_stage)):
        raise CQIVError(
            f"{idle[0]} has no effect with no endogenous regressor. Add "
            "`| endogenous ~ instruments` to the formula, or leave the option out."
        )
    method = f"first_stage={options.first_stage!r}"
    selection = "censor_side selection_link selection_terms drop1 drop2 extra_steps"
    for acts, names, reason in (
        (options.first_stage == "distribution", "first_stage_link", method),
        (options.first_stage != "ols", "first_stage_rank n_grid", method),
        (options.compat is None, "first_stage_rank", 'compat="stata"'),
        (censored, selection, "censor=None"),
        (options.bootstrap is not None, "reps reselect ci_method", "bootstrap=None"),
    ):
        if not acts and (idle := _changed(options, names)):
            verb = "has" if len(idle) == 1 else "have"
            notes.warn(f"{listing(idle)} {verb} no effect with {reason}.")
    if clustered and options.bootstrap is None:
        but = ", except on the first stage's F statistic" * endogenous
        notes.warn(f"cluster has no effect with bootstrap=None{but}.")


def _changed(options: Options, names: str) -> list[str]:
    return [
        f"{name}={getattr(options, name)!r}"
        for name in names.split()
        if getattr(options, name) != getattr(Options, name)
    ]
