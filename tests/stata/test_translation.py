import warnings

import pandas as pd
import pytest
from hypothesis import strategies as st

from cqivformula import CQIVError, CQIVWarning, stata
from tests.generated import some_succeed
from tests.stata.conftest import sample


def some(words, most, separator=None):
    choices = st.sampled_from(words.split(separator))
    return st.lists(choices, max_size=most, unique=True).map(" ".join)


@pytest.mark.slow
@some_succeed(
    some("x1 x* x1-x2 i.g ib3.g age w i.id", 2),
    st.sampled_from(["(d = z)", "(d = z i.g x1)", "(d = age)"]),
    some("if age > 30;in -300/l;[pw = age];[aw = (g - 1) / w]", 2, ";"),
    some(
        "q(5,70) c(-1) c(floor) top u f(ols) f(distribution) firstvar(x?) nquant(3) "
        "ldv2(logit) cor drop1(0) drop2(90) co(boot) co(weightboot) clu(g) le(50) no",
        3,
    ),
    share=0.3,
)
def test_a_command_and_its_translation_agree(controls, stage, rows, options):
    data = sample()
    command = f"cqiv y {controls} {stage} {rows}, b(3) {options}"
    scope = {"data": data}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", CQIVWarning)
        try:
            fit = stata.run(command, data).fit
        except CQIVError:
            with pytest.raises(CQIVError):
                exec(stata.translate(command, data), scope)
            return False
        exec(stata.translate(command), scope)
    pd.testing.assert_frame_equal(scope["fit"].tidy(), fit.tidy())
    return True
