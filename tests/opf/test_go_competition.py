"""A scenario of the GO Competition, solved and scored by its benchmark."""

import pytest

from benchmarks import go
from tests.places import PUBLIC

BEST_SCORE = 201_790.25
"""The best team's, as third parties quote it."""


@pytest.mark.slow
@pytest.mark.skipif(not PUBLIC.is_dir(), reason="../shared/public is not here")
@pytest.mark.filterwarnings("ignore::tdopf_jax.ModelWarning")
def test_the_score_is_as_good_as_the_best_teams(tmp_path):
    found = go.solve(PUBLIC / "go" / "03R_195", tmp_path)
    assert (1 - 1e-4) * BEST_SCORE < found.score <= BEST_SCORE
    assert (tmp_path / "solution2.txt").read_text().count("--contingency") == 86
