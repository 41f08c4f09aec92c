"""Every example runs, and its answer is checked by other means."""

import runpy
import sys
from pathlib import Path
from types import SimpleNamespace

import cvxpy as cp
import matplotlib
import numpy as np
import pytest
import torch
from sklearn.linear_model import lars_path

from tests.problems.roads import relative_gap

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch):
    """Run an example in an empty folder, and return its variables."""
    matplotlib.use("agg")
    monkeypatch.chdir(tmp_path)

    def run(name):
        path = EXAMPLES / f"{name}.py"
        monkeypatch.setattr(sys, "argv", [str(path), "--quick"])
        monkeypatch.syspath_prepend(path.parent)
        variables = runpy.run_path(str(path), run_name="__main__")
        if path.parent.name == "gallery":
            assert (tmp_path / f"{path.stem}.png").stat().st_size > 5000
        return SimpleNamespace(**variables)

    yield run
    if "matplotlib.pyplot" in sys.modules:
        sys.modules["matplotlib.pyplot"].close("all")


def test_no_example_is_left_out():
    names = [path.relative_to(EXAMPLES).with_suffix("").as_posix() for path in EXAMPLES.rglob("*.py")]
    names = [name for name in names if not name.startswith("sets/")]  # tests/deploy runs those
    names = [name for name in names if not name.startswith("constrain/")]  # test_constrain_page.py
    names = [name for name in names if name not in ("cifar_cnn", "efficientnet_transfer")]  # test_paper.py
    names.remove("four_bits")  # test_four_bits.py
    names.remove("frameworks/to_compressed_tensors")  # test_runtimes.py
    names.remove("frameworks/with_transformers")  # integration/test_fsdp.py
    assert [name for name in names if f'"{name}"' not in Path(__file__).read_text("utf-8")] == []


def test_quickstart(run):
    example = run("quickstart")
    assert example.accuracy > 0.94
    assert max(param.abs().max() for param in example.model.parameters()) <= 0.5
    assert len((EXAMPLES / "quickstart.py").read_text().splitlines()) < 40


@pytest.mark.slow
@pytest.mark.xdist_group("frameworks")
@pytest.mark.parametrize("name", ["frameworks/with_lightning", "frameworks/with_accelerate"])
def test_frameworks(run, name):
    assert run(name).accuracy > 0.93


@pytest.mark.parametrize("name", ["optimizers/proximal_point", "optimizers/variance_reduced"])
def test_an_optimizer_of_ones_own(run, name):
    example = run(name)
    assert example.accuracy > 0.94
    assert max(param.abs().max() for param in example.model.parameters()) <= 0.5
    assert len((EXAMPLES / f"{name}.py").read_text("utf-8").splitlines()) < 60


def test_lasso(run):
    example = run("gallery/lasso")
    path = lars_path(example.A, example.b, method="lasso")[2]
    expected = [np.interp(7, np.abs(path).sum(0), coefficient) for coefficient in path]
    np.testing.assert_allclose(example.x, expected, atol=1e-5)


def test_max_clique(run):
    networkx, example = pytest.importorskip("networkx"), run("gallery/max_clique")
    assert (
        sorted(max(networkx.find_cliques(networkx.Graph(example.adjacent)), key=len))
        == example.clique.tolist()
    )


def test_matrix_completion(run):
    example = run("gallery/matrix_completion")
    assert (example.result.x - example.truth).norm() < 0.02 * example.truth.norm()


def test_traffic(run):
    example = run("gallery/traffic")
    city, selfish = example.city, example.selfish.x
    assert relative_gap(city, selfish) <= 1e-10
    assert example.best.fun < 0.99 * selfish @ city.times(selfish)
    np.testing.assert_allclose(example.tolled.x, example.best.x, atol=0.1)


def test_submodular(run):
    example = run("gallery/submodular")
    off, on = 0.0, 0.0
    for value in example.signal.tolist():  # dynamic programming along the chain
        off, on = min(off, on + 1.5), min(on, off + 1.5) - value
    assert float(example.cost(example.on)) == pytest.approx(min(off, on))


def test_enclosing_ball(run):
    example, center = run("gallery/enclosing_ball"), cp.Variable((1, 2))
    radius = cp.Problem(cp.Minimize(cp.max(cp.norm(example.points - center, axis=1)))).solve()
    assert example.radius == pytest.approx(radius, rel=1e-6)
    np.testing.assert_allclose(example.center, center.value[0], atol=1e-3)


def test_svm(run):
    example, alpha = run("gallery/svm"), cp.Variable(80)
    dual = cp.Minimize(cp.quad_form(alpha, cp.psd_wrap(example.Q)) / 2 - cp.sum(alpha))
    assert example.result.fun == pytest.approx(
        cp.Problem(dual, [alpha >= 0, alpha <= example.C]).solve(), abs=1e-3
    )


def test_adversarial(run):
    example = run("gallery/adversarial")
    attacked = example.result.x
    assert (attacked - example.images).abs().max() <= 0.2 + 1e-6
    assert -1e-6 <= attacked.min() <= attacked.max() <= 1 + 1e-6
    correct = [int((example.model(x).argmax(1) == example.labels).sum()) for x in (example.images, attacked)]
    assert correct[0] >= 7
    assert correct[1] <= 2


def test_embedding_alignment(run):
    example = run("gallery/embedding_alignment")
    first, second, seen = (each.numpy() for each in (example.first, example.second, example.seen))
    w = np.zeros(example.truth.shape)
    for _ in range(300):  # proximal gradient steps, which raise the singular values and clip them at 1
        u, values, v = np.linalg.svd(w - 100 * (seen * (w @ first - second)) @ first.T / example.words)
        w = u * np.minimum(values + 100 * example.reward, 1) @ v
    least = float(example.f(torch.from_numpy(w)) - example.g(torch.from_numpy(w)))
    assert [result.fun for result in example.results.values()] == pytest.approx([least] * 2, abs=1e-5)
    for result in example.results.values():
        assert np.linalg.norm(result.x, 2) <= 1 + 1e-6
        assert (result.x - example.truth).norm() < 0.06 * example.truth.norm()


def test_fermat_weber(run):
    example = run("gallery/fermat_weber")
    least = float((example.f(example.grid) - example.g(example.grid)).min())
    assert [result.fun for result in example.results.values()] == pytest.approx([least] * 3, abs=1e-3)
