"""The model that each trainer leaves, in memory and as its best checkpoint, has its structure."""

import pytest
import torch

import torch_fw as fw
from tests.integration import shipping_worker as worker
from tests.optim.constrain.test_shipping import on_grid
from tests.optim.helpers import assert_identical
from tests.processes import run_ranks

transformers, lightning = pytest.importorskip("transformers"), pytest.importorskip("lightning")
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("frameworks")]
CENTRED = [fw.Rule("*", fw.LinfBall(2e-4), centered=True)]


def has_grid(state):
    return [on_grid(state[f"layers.{at}.weight"], bits=2) for at in range(3)] == [True] * 3


def best_of(trainer):
    return torch.load(trainer.checkpoint_callback.best_model_path)


@pytest.fixture
def skipped_steps(monkeypatch):
    """Leave out two steps, as `GradScaler` does when gradients overflow."""
    from accelerate.optimizer import AcceleratedOptimizer
    from lightning.pytorch.plugins import Precision

    calls, step, optimizer_step = iter(range(99)), AcceleratedOptimizer.step, Precision.optimizer_step
    monkeypatch.setattr(AcceleratedOptimizer, "step", lambda self: next(calls) < 2 or step(self))

    def skipping(self, optimizer, model, closure):
        return closure() if next(calls) < 2 else optimizer_step(self, optimizer, model, closure)

    monkeypatch.setattr(Precision, "optimizer_step", skipping)


@pytest.mark.parametrize(("within", "first"), [(0.8, 8), (5, 6), (1.0, 10), (99, 10)])
@pytest.mark.parametrize("skips", [False, True])
def test_the_best_model_is_from_step_within_or_later(within, first, skips, tmp_path, request):
    if skips:
        request.getfixturevalue("skipped_steps")
    trainer = worker.hugging_face(tmp_path / "hf", within, callbacks=[transformers.EarlyStoppingCallback(1)])
    assert trainer.state.best_global_step >= first
    assert has_grid(trainer.model.state_dict())


@pytest.mark.parametrize(("within", "first"), [(0.8, 8), (5, 6), (99, 10)])
@pytest.mark.parametrize("skips", [False, True])
def test_lightnings_best_checkpoint_is_from_step_within_or_later(within, first, skips, tmp_path, request):
    if skips:
        request.getfixturevalue("skipped_steps")
    stopping = lightning.pytorch.callbacks.EarlyStopping("loss", min_delta=1, patience=1)
    best = best_of(worker.lightning(tmp_path, within, callbacks=[stopping]))
    assert best["global_step"] >= first
    assert has_grid(best["state_dict"])
    assert len(list(tmp_path.glob("*.ckpt"))) == 1


def test_a_run_that_is_stopped_early_ends_with_its_structure(tmp_path):
    class Stop(transformers.TrainerCallback):
        def on_evaluate(self, args, state, control, **_):
            control.should_training_stop = state.global_step == 4

    class StopLightning(lightning.Callback):
        def on_train_epoch_end(self, trainer, _):
            trainer.should_stop = trainer.global_step == 4

    trainer = worker.hugging_face(tmp_path / "hf", 0.8, callbacks=[Stop()])
    assert trainer.state.global_step == 4
    assert has_grid(trainer.model.state_dict())
    trainer = worker.lightning(tmp_path / "lightning", 0.8, callbacks=[StopLightning()])
    assert trainer.global_step == 4
    assert has_grid(trainer.lightning_module.state_dict())
    assert has_grid(best_of(trainer)["state_dict"])


@pytest.mark.parametrize(("rules", "within"), [(worker.RULES, 0.8), (CENTRED, 0)], ids=["grid", "centred"])
@pytest.mark.parametrize("step", [4, 8])
def test_a_run_resumes_bit_for_bit(rules, within, step, tmp_path):
    whole = worker.hugging_face(tmp_path / "hf", within, rules=rules)
    expected = {name: value.clone() for name, value in whole.model.state_dict().items()}
    resumed = worker.hugging_face(
        tmp_path / "hf", within, str(tmp_path / f"hf/checkpoint-{step}"), rules=rules
    )
    assert_identical(resumed.model.state_dict(), expected)
    whole.train(str(tmp_path / f"hf/checkpoint-{step}"))  # the same trainer, whose optimizer has the rules
    assert_identical(whole.model.state_dict(), expected)
    whole = worker.lightning(tmp_path / "a", within, rules=rules, keep=-1)
    resumed = worker.lightning(tmp_path / "a", within, tmp_path / f"a/step={step}.ckpt", rules=rules, keep=-1)
    assert_identical(resumed.lightning_module.state_dict(), whole.lightning_module.state_dict())


@pytest.mark.parametrize("within", [-1, 1.5, "0.8", True])
def test_a_bad_within_is_refused_at_once(within, tmp_path):
    for train in (worker.hugging_face, worker.lightning):
        with pytest.raises(ValueError, match="number of steps, or a share"):
            train(tmp_path, within)


def test_two_ranks_agree_resume_and_divide_the_rounding(tmp_path):
    first, second = run_ranks("tests.integration.shipping_worker", tmp_path, [2])[2]
    for name in ("hugging_face", "lightning"):
        assert has_grid(first[name])
        assert_identical(first[name], second[name])
    assert_identical(first["resumed"], first["hugging_face"])
    assert_identical(first["project"][0], worker.projected(1)[0])
    assert (first["project"][1], second["project"][1]) == (2, 1)
