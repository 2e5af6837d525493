"""A regularization that is stopped after every round, and resumed."""

import pjbd


def round_by_round(out, **problem):
    """The result, and how often it was stopped."""
    for stops in range(100):
        try:
            return pjbd.regularize(**problem, out=out, resume=True, time_limit=0), stops
        except pjbd.Interrupted:
            pass
    raise AssertionError("the resumed runs do not come to an end")
