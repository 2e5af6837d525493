import numpy as np
import pytest

from pjbd.api.jobs.job_control import Listener
from pjbd.api.operands import NamedPair, built_in_pair
from pjbd.parallel.convert import as_pair
from pjbd.study.options import StudyOptions
from pjbd.study.single import run_study


@pytest.fixture
def study(comm):
    """`study(name, pair, **options)`, for the name of a built-in pair or two arrays."""

    def run(name, pair, **options):
        options = StudyOptions(name, **options)
        if isinstance(pair, str):
            with built_in_pair(pair, comm) as named:
                return run_study(named, options, Listener())
        with as_pair(*pair, comm) as mats:
            return run_study(NamedPair(mats.A, mats.L, {"A": "A", "L": "L"}), options, Listener())

    return run


@pytest.fixture(scope="session")
def arrays():
    random = np.random.default_rng(3)
    return random.standard_normal((50, 30)), random.standard_normal((41, 30))
