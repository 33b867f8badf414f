"""What the guided filters of both engines agree on.

A guide is a quadratic approximation of log p(later y | state), with the Gaussian proposal of the noise that goes with
it (Guarniero, Johansen and Lee 2017; Heng, Bishop, Deligiannidis and Doucet 2020). It is a fixed function of the
parameters, the data and the state set out from, so the estimate is unbiased however poor it is.
"""

from torch_smc2.engines.protocol import FilterPlan
from torch_smc2.model.series import Series

# Newton's method stops once its next step is expected to gain less log-density than this. That step is still taken.
TOLERANCE = 1.0
# The most steps that it takes on one row of the first path, and on the whole path.
MAX_UPDATES, MAX_ROUNDS = 20, 12
# A step that loses is shortened by this factor, at most so many times.
BACKTRACK, MAX_BACKTRACKS = 0.25, 5
# The log-density that a step towards the mean may lose for each row, and how much it may widen a site's spread.
SLACK, MAX_WIDENING = 0.1, 1.5
# It has failed if it stops with more than this left to gain, beside half for each row. The filter is then a bootstrap.
MOST_LEFT = 10.0


def horizon(plan: FilterPlan) -> int:
    """Find the step up to which the guide looks ahead. From there on it sees one row at a time."""
    return plan.reference_stop if plan.increments or plan.summaries else plan.stop


def restricted_stop(plan: FilterPlan) -> int:
    """Find the step before which only noise that a path determines may be proposed.

    A conditional filter can weigh no other, and a filter that PMMH compares with one must have the same guide.
    """
    return plan.reference_stop if plan.standalone else horizon(plan)


def count_draws(series: Series, plan: FilterPlan) -> int:
    """Count the calls of `initial` and `transition`."""
    return int(series.num_substeps[plan.start : plan.stop].sum()) + (plan.start == 0)
