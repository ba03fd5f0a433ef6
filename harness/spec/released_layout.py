"""lagbench's own objects as format 2 hashed them, so that its folders still resume.

Those hashes took in the modules of our classes and the fields of a `Dataset`.
"""

import copy

from dgps import Dataset

FORMER_MODULES = {
    "estimators.interface.base": "estimators.base",
    "estimators.interface.support": "estimators.support",
    "estimators.composition.groups_and_outcomes": "estimators.dividing",
    "harness.questions.tabulating": "harness.execution.tabulating",
}
"""The name that stands in hashes for each module that has moved."""


def with_released_fields(data: Dataset) -> Dataset:
    """A copy for hashing, without `time`, and without `group_variables` if there are none.

    The times are covered by `checksums.data_hash`.
    """
    released = copy.copy(data)
    del vars(released)["time"]
    if data.group_variables is None:
        del vars(released)["group_variables"]
    return released
