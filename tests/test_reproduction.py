"""The paper's experiments: step counts that a separate prototype found, and the paper's claims."""

import jax
import numpy as np
import PIL.Image
import pytest
from numpy.testing import assert_allclose

from benchmarks import harness, problems
from benchmarks.paper import experiments, scaled_simplex
from benchmarks.suites import paper
from tests.reference import Constraints, shared_path


@pytest.mark.parametrize(
    ("name", "steps", "frank_wolfe_steps"),
    [(experiments.PUBLISHED, 21, 19), ("Projected gradient", 7, 0), ("DICG", 82, 82)],
)
def test_steps_on_video(name, steps, frank_wolfe_steps):
    shared_path("data/video")
    video = experiments.video()
    result = experiments.compile_solve(video, experiments.solvers(video)[name])(1e-5)
    assert result.success and result.steps == steps == experiments.steps_to(result, 1e-5)
    assert result.counts.frank_wolfe_steps == frank_wolfe_steps
    assert 0 <= result.value - problems.VIDEO_OPTIMUM <= 1e-5


@pytest.mark.lenient
def test_lasso_from_solves_to_docs(monkeypatch, tmp_path):
    lifted, ball = experiments.lasso(lifted=True), experiments.lasso(lifted=False)
    solver = experiments.tracing_solvers(lifted, walk=True)["Shadow-Walk"]
    runs = {"Shadow-Walk": experiments.run(lifted, solver, lifted.gaps)}
    result = runs["Shadow-Walk"].result

    # The lifted answer passes the certificate of the problem on the ball.
    x = np.subtract(*np.split(result.x, 2))
    gradient = jax.grad(ball.objective)(x)
    assert gradient @ x + ball.polytope.radius * np.abs(gradient).max() <= lifted.gaps[1]
    # On a simplex there is no in-face segment, and there are at most n of the others.
    segments = np.diff(result.history.counts.shadow_steps)
    assert result.counts.in_face_steps == 0 and 1 < segments.max() <= 200

    monkeypatch.setattr(experiments, "run", lambda *_: runs["Shadow-Walk"])
    monkeypatch.setattr(paper, "DOCS", tmp_path)
    (tmp_path / "images").mkdir()
    (tmp_path / "reproduction.md").write_text((harness.ROOT / "docs/reproduction.md").read_text())
    for finding in paper.compare(lifted), paper.count(lifted):
        finding.write()
        page = (tmp_path / "reproduction.md").read_text()
        assert f"<!-- {finding.name} -->\n{finding.markdown()}\n" in page
        assert f"(images/{finding.name}.png)" in page
        row = next(row for row in finding.table.rows if row[0] == "Shadow-Walk")
        assert f"{experiments.steps_to(result, 1e-6):,}" in row
        assert PIL.Image.open(tmp_path / "images" / f"{finding.name}.png").width == 1000


def test_scaled_simplex_has_its_planted_optimum():
    Q, c, weights, optimum = scaled_simplex.planted(8, 30, seed=0)
    assert_allclose(Constraints.of(8, weights, [1], lower=0).minimize(Q, c), optimum, atol=1e-10)
    assert_allclose(np.linalg.cond(Q), 10)
    assert optimum[-1] > 0 and weights @ optimum < 1
