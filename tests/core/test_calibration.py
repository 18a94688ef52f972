"""A seeded slice of the calibration benchmark: the first few problems of every family but the large ones."""

import pytest

from tests.calibration.asking import answers, servers
from tests.calibration.problems import FAMILIES, problems
from tests.calibration.scoring import MISS_RATE, SLOPE_MISS_RATE, WIDTH_RATIO, Score, assert_rare, numbers

EACH, SEEDS = 2, 2
# The chance that an honest service fails the test of families.
SIGNIFICANCE = 1e-3


@pytest.fixture(scope="module")
def score():
    small = [name for name, family in FAMILIES.items() if not family.large]
    chosen = [problem for name in small for problem in problems(EACH, families=[name])]
    chosen += problems(3 * EACH, families=small, questions=["regression", "regression_gradient", "uneven_noise"])
    with servers() as urls:
        return Score([record for problem in chosen for record in answers(problem, urls, SEEDS)])


def test_intervals_cover(score):
    assert_rare(score.misses(stochastic=True), MISS_RATE)
    assert_rare(score.misses(stochastic=False), MISS_RATE)
    assert not score.low_families(SIGNIFICANCE)


def test_no_converged_answer_is_far_outside_its_interval(score):
    assert not numbers(score.far_out)


def test_derivatives_are_within_three_standard_errors(score):
    assert_rare(score.slope_misses(stochastic=None), SLOPE_MISS_RATE)


def test_intervals_are_not_needlessly_wide(score):
    # If the median ratio is under the target, each problem's is over it with a chance of less than a half.
    assert_rare([ratio >= WIDTH_RATIO for ratio in score.width_ratios], 0.5)


def test_singular_matrices_are_refused_or_warned_of(score):
    assert any(record["singular"] for record in score.records)
    assert not numbers(score.unwarned)


def test_the_rest_are_answered(score):
    assert not numbers(score.failed)
    # Only float32 files may be too near singular to tell.
    assert not numbers(record for record in score.refused if "float32" not in record["family"])
