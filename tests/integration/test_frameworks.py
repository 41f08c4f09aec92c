"""Each framework's own save and resume ends where an unbroken run does."""

import pytest
import torch
from torch import nn

import torch_fw as fw
from tests.optim.helpers import assert_identical, every_optimizer, plain_and_fused

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("frameworks"), every_optimizer, plain_and_fused]
BALL = fw.LinfBall(0.01)
INPUTS = torch.linspace(-2, 2, 64).view(16, 4).sin()


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))

    def forward(self, x):
        return {"loss": (self.layers(x) - x[:, :1]).square().mean()}


def assert_resumed(resumed, unbroken):
    assert_identical(resumed.state_dict(), unbroken.state_dict())
    for end, start in zip(resumed.parameters(), Network().parameters(), strict=True):
        assert 0 < (end.cpu() - start).abs().max() <= BALL.radius


def test_lightning(kind, fused, tmp_path):
    lightning = pytest.importorskip("lightning")

    class Module(lightning.LightningModule):
        def __init__(self):
            super().__init__()
            self.network = Network()

        def training_step(self, batch):
            return self.network(batch)

        def configure_optimizers(self):
            optimizer = kind(self.parameters(), constraint=BALL, centered=True, fused=fused)
            return [optimizer], [torch.optim.lr_scheduler.StepLR(optimizer, 1, 0.5)]

    def fit(epochs, checkpoint=None):
        quiet = {"logger": False, "enable_checkpointing": False, "enable_progress_bar": False}
        module, trainer = (
            Module(),
            lightning.Trainer(max_epochs=epochs, devices=1, gradient_clip_val=0.5, **quiet),
        )
        trainer.fit(module, torch.utils.data.DataLoader(INPUTS, 4), ckpt_path=checkpoint, weights_only=True)
        trainer.save_checkpoint(tmp_path / f"{epochs}.ckpt")
        return module.network

    fit(1)
    assert_resumed(fit(3, tmp_path / "1.ckpt"), fit(3))


def test_accelerate(kind, fused, tmp_path):
    accelerate = pytest.importorskip("accelerate")

    def fit(steps, resume=False):
        accelerator, model = accelerate.Accelerator(), Network()
        model, optimizer = accelerator.prepare(
            model, kind(model.parameters(), constraint=BALL, centered=True, fused=fused)
        )
        if resume:
            accelerator.load_state(tmp_path)
        for _ in range(steps):
            optimizer.zero_grad()
            accelerator.backward(model(INPUTS.to(accelerator.device))["loss"])
            optimizer.step()
        accelerator.save_state(tmp_path)
        assert fw.report(optimizer)[0].usage > 0
        return model

    fit(2)
    assert_resumed(fit(3, resume=True), fit(5))


def test_hugging_face_trainer(kind, fused, tmp_path):
    transformers = pytest.importorskip("transformers")

    def fit(checkpoint=None):
        model = Network()
        arguments = transformers.TrainingArguments(
            tmp_path,
            max_steps=8,
            warmup_steps=2,
            save_steps=4,
            per_device_train_batch_size=4,
            report_to=[],
            disable_tqdm=True,
        )
        options = {"constraint": BALL, "centered": True, "fused": fused}
        data = [{"x": row} for row in INPUTS]
        trainer = transformers.Trainer(
            model, arguments, train_dataset=data, optimizer_cls_and_kwargs=(kind, options)
        )
        trainer.train(checkpoint)
        return model

    unbroken = fit()
    assert_resumed(fit(str(tmp_path / "checkpoint-4")), unbroken)
