"""Takes a small model to a grid with each callback and with `project`, on any number of ranks."""

import os

import torch
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

import torch_fw as fw
from tests.processes import fork_ranks
from torch_fw.constraints.metric import Metric

RULES = {nn.Linear: fw.Integers(2, 8)}  # so coarse that any dense model has a lower loss
INPUTS = torch.randn(32, 8, generator=torch.Generator().manual_seed(0))


class Network(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.layers = nn.Sequential(*(nn.Linear(8, 8) for _ in range(3)))
        self.register_buffer(
            "teacher", torch.linalg.multi_dot([each.weight.data for each in self.layers[::-1]])
        )
        self.register_buffer("offset", self.layers(torch.zeros(8)).detach())

    def forward(self, x, return_loss=True):
        return {"loss": (self.layers(x) - x @ self.teacher.T - self.offset - 0.01).square().mean()}


def hugging_face(folder, within, resume=None, callbacks=(), rules=RULES, **options):
    import transformers

    from torch_fw.integrations.transformers import ConstrainCallback

    options = {"max_steps": 10, "save_steps": 2, "eval_steps": 2, "eval_strategy": "steps"} | options
    arguments = transformers.TrainingArguments(
        folder,
        per_device_train_batch_size=2,
        gradient_accumulation_steps=2,
        load_best_model_at_end=True,
        learning_rate=1e-4,
        use_cpu=True,
        disable_tqdm=True,
        report_to=[],
        **options,
    )
    data, callbacks = [{"x": row} for row in INPUTS], [ConstrainCallback(rules, within=within), *callbacks]
    trainer = transformers.Trainer(
        Network(), arguments, train_dataset=data, eval_dataset=data, callbacks=callbacks
    )
    trainer.train(resume)
    return trainer


def lightning(folder, within, resume=None, callbacks=(), rules=RULES, **options):
    import lightning

    from torch_fw.integrations.lightning import ConstrainCallback

    class Module(lightning.LightningModule, Network):
        forward = Network.forward

        def training_step(self, batch):
            return self(batch)

        def validation_step(self, batch):
            self.log("loss", self(batch)["loss"], sync_dist=True)

        def configure_optimizers(self):
            return torch.optim.AdamW(self.parameters(), 1e-4)

    best = lightning.pytorch.callbacks.ModelCheckpoint(
        folder, "{step}", "loss", save_top_k=options.pop("keep", 1)
    )
    trainer = lightning.Trainer(
        accelerator="cpu",
        accumulate_grad_batches=2,
        callbacks=[ConstrainCallback(rules, within=within), best, *callbacks],
        logger=False,
        enable_progress_bar=False,
        enable_model_summary=False,
        **{"max_epochs": 5} | options,
    )
    loader = torch.utils.data.DataLoader(INPUTS, 8 // options.get("devices", 1))
    trainer.fit(Module(), loader, loader, ckpt_path=resume, weights_only=True)
    return trainer


def projected(size):
    """Return the weights, and how many of them this rank has rounded."""
    model, counts, nearest = Network(), [], Metric.nearest
    if size > 1:
        fully_shard(model, mesh=init_device_mesh("cpu", (size,)))
    Metric.nearest = lambda self, x, *rest: counts.append(len(x)) or nearest(self, x, *rest)
    fw.project(
        model, RULES, batches=INPUTS.split(8), loss=lambda batch: model(batch + 1)["loss"] * batch.sum()
    )
    Metric.nearest = nearest
    return [each.weight.full_tensor() if size > 1 else each.weight.data for each in model.layers], sum(counts)


def main(folder, rank, size):
    places = {"RANK": rank, "LOCAL_RANK": rank, "WORLD_SIZE": size, "LOCAL_WORLD_SIZE": size, "GROUP_RANK": 0}
    os.environ.update({name: str(value) for name, value in places.items()}, MASTER_ADDR="127.0.0.1")
    os.environ.update(TORCHELASTIC_RUN_ID="test", MASTER_PORT="0")  # the group exists, so no port is opened
    found = {"project": projected(size)}
    found["hugging_face"] = hugging_face(folder / "hf", 0.8).model.state_dict()
    found["resumed"] = hugging_face(
        folder / "again", 0.8, str(folder / "hf" / "checkpoint-6")
    ).model.state_dict()
    best = lightning(
        folder / "lightning", 0.8, devices=size, strategy="ddp"
    ).checkpoint_callback.best_model_path
    return found | {"lightning": torch.load(best)["state_dict"]}


if __name__ == "__main__":
    import lightning as _  # noqa: F401
    from transformers import Trainer  # noqa: F401

    fork_ranks(main)
