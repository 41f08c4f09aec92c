"""One rank of test_fsdp.py: the real Accelerate and `Trainer` under FSDP2, or else in one plain process."""

import os
import runpy
import shutil
import sys
from pathlib import Path
from unittest.mock import patch

import tokenizers
import torch
import torch.distributed as dist
from accelerate import Accelerator, FullyShardedDataParallelPlugin
from accelerate.state import AcceleratorState, PartialState
from accelerate.utils import DistributedType
from safetensors.torch import load_file
from torch.optim.optimizer import register_optimizer_step_post_hook
from transformers import LlamaConfig, LlamaForCausalLM, PreTrainedTokenizerFast, Trainer, TrainingArguments

import torch_fw as fw
from tests.optim.ranks.rules import weights
from tests.processes import fork_ranks
from torch_fw.integrations.transformers import ConstrainCallback

EXAMPLE = Path(__file__).parents[2] / "examples" / "frameworks" / "with_transformers.py"
TOKENS = torch.randint(13, (16, 6), generator=torch.Generator().manual_seed(0))
RULES = {
    "*embed_tokens.weight": fw.UnitNorm(1),
    "*o_proj.weight": fw.Orthogonal(),
    "*input_layernorm.weight": fw.Simplex(8),
    "*up_proj.weight": fw.NonNegative(),
    "*down_proj.weight": {"constraint": fw.LinfBall(0.01), "centered": True},
}


def with_rules(optimizer, model):
    fw.constrain(optimizer, model, RULES)
    return optimizer


OPTIMIZERS = {
    "SpectralFW": fw.SpectralFW,
    "centered": lambda model: fw.AdamFW(
        model.parameters(), 0.01, constraint=fw.LinfBall(0.01), centered=True
    ),
    "AdamW with rules": lambda model: with_rules(torch.optim.AdamW(model.parameters(), 0.01), model),
    "SpectralFW with rules": lambda model: with_rules(fw.SpectralFW(model), model),
}


def llama(tied=False):
    """A gain and a matrix lie outside the sets that they get by default. The table shards unevenly."""
    torch.manual_seed(0)
    sizes = {"vocab_size": 13, "hidden_size": 8, "intermediate_size": 11, "num_attention_heads": 2}
    model = LlamaForCausalLM(LlamaConfig(**sizes, num_hidden_layers=1, tie_word_embeddings=tied)).double()
    model.model.norm.weight.data[0] = 17
    model.model.layers[0].mlp.gate_proj.weight.data[0, 0] = 70
    return model


def as_loaded(model, rank, device):
    """Leave the weights to rank 0. Versions of transformers give the others meta tensors, or any values."""
    if rank:
        for module in model.modules():
            for name, param in module.named_parameters(recurse=False):
                setattr(module, name, torch.nn.Parameter(torch.zeros_like(param, device=device)))
        model.tie_weights()
    return model


def choose_fsdp_on_a_cpu():
    """Accelerate does so only on accelerators."""
    start = AcceleratorState.__init__

    def started(self, *arguments, fsdp_plugin=None, **options):
        start(self, *arguments, fsdp_plugin=fsdp_plugin, **options)
        if fsdp_plugin is not None:
            self.distributed_type, self.fsdp_plugin = DistributedType.FSDP, fsdp_plugin
            PartialState._shared_state["distributed_type"] = DistributedType.FSDP

    AcceleratorState.__init__ = started


def outcome(model, optimizer):
    return {
        "weights": weights(model),
        "sets": {row.name: (row.role, repr(row.constraint)) for row in fw.report(optimizer)},
        "sharded": all(hasattr(param, "full_tensor") for param in model.parameters()),
    }


def in_a_plain_loop(name):
    optimizer = OPTIMIZERS[name](model := llama(tied=True))
    for batch in TOKENS.split(4):
        optimizer.zero_grad()
        model(batch, labels=batch).loss.backward()
        optimizer.step()
    return outcome(model, optimizer)


def with_accelerate(name, folder, rank, size):
    """Two steps, and two more in a new run from a sharded checkpoint."""
    for resumes, device in ((False, "cpu"), (True, "meta")):
        AcceleratorState._reset_state(reset_partial_state=True)
        plugin = FullyShardedDataParallelPlugin(fsdp_version=2, cpu_ram_efficient_loading=True)
        accelerator, model = Accelerator(fsdp_plugin=plugin), as_loaded(llama(tied=True), rank, device)
        model, optimizer = accelerator.prepare(model, OPTIMIZERS[name](model))
        assert not optimizer.state  # it would be as large as the whole model
        if resumes:
            accelerator.load_state(folder / name)
        for batch in TOKENS.view(2, 2, 4, -1)[int(resumes), :, rank::size]:
            optimizer.zero_grad()
            accelerator.backward(model(batch, labels=batch).loss)
            optimizer.step()
        if not resumes:
            accelerator.save_state(folder / name)
    return outcome(model, optimizer)


class ConstrainedTrainer(Trainer):
    def create_optimizer(self, model=None):
        if self.optimizer is None:
            fw.constrain(super().create_optimizer(model), self.model, RULES)
        return self.optimizer


def with_trainer(folder, rank, size, checkpoint=None, callback=False):
    sharding = {"fsdp": size > 1, "fsdp_config": {"cpu_ram_efficient_loading": True}}
    arguments = TrainingArguments(
        str(folder), learning_rate=0.01, max_steps=4, save_steps=2, per_device_train_batch_size=4 // size,
        report_to=[], disable_tqdm=True, **sharding,
    )  # fmt: skip
    data = [{"input_ids": row, "labels": row} for row in TOKENS]
    kind, callbacks = (Trainer, [ConstrainCallback(RULES)]) if callback else (ConstrainedTrainer, [])
    trainer = kind(as_loaded(llama(), rank, "meta"), arguments, train_dataset=data, callbacks=callbacks)
    trainer.train(checkpoint and str(folder / checkpoint))
    return outcome(trainer.model, trainer.optimizer)


def write_inputs(folder):
    llama().save_pretrained(folder / "llama")
    words = tokenizers.Tokenizer(tokenizers.models.WordLevel({str(each): each for each in range(13)}, "0"))
    words.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
    PreTrainedTokenizerFast(tokenizer_object=words).save_pretrained(folder / "llama")
    (folder / "input.txt").write_text(" ".join(map(str, TOKENS.flatten().tolist())))


def the_example(folder, out, size):
    words = [EXAMPLE, folder / "llama", folder / "input.txt", "--out", out, *["--fsdp"] * (size > 1)]
    words += ["--lr=0.003", "--steps=4", "--save-steps=2", "--batch=4", "--length=6"]
    rates = []
    with (
        patch.object(sys, "argv", list(map(str, words))),
        register_optimizer_step_post_hook(
            lambda optimizer, *_: rates.append(optimizer.param_groups[0]["lr"])
        ),
    ):
        trainer = runpy.run_path(str(EXAMPLE), run_name="__main__")["trainer"]
    found = outcome(trainer.model, trainer.optimizer)
    return found | {"saved": load_file(out / "model.safetensors"), "rates": [lr for lr in rates if lr]}


def main(folder, rank, size):
    os.environ.update(ACCELERATE_USE_CPU="true")
    found, out = {}, folder / f"example{size}"
    if size == 1:
        write_inputs(folder)
    else:
        os.environ.update(
            RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE=str(size), LOCAL_WORLD_SIZE=str(size)
        )
        choose_fsdp_on_a_cpu()
    found["example"] = the_example(folder, out, size)
    if rank == 0:
        shutil.rmtree(out / "checkpoint-4")
    if size > 1:
        dist.barrier()
    found["example resumed"] = the_example(folder, out, size)
    found["Trainer"] = with_trainer(folder / f"trainer{size}", rank, size)
    found["Trainer resumed"] = with_trainer(folder / f"trainer{size}", rank, size, "checkpoint-2")
    found["callback"] = with_trainer(folder / f"callback{size}", rank, size, callback=True)
    try:
        found["callback resumed"] = with_trainer(folder / f"callback{size}", rank, size, "checkpoint-2", True)
    except ValueError as error:
        found["callback resumed"] = str(error)
    for name in OPTIMIZERS:
        found[name] = in_a_plain_loop(name) if size == 1 else with_accelerate(name, folder, rank, size)
    return found


if __name__ == "__main__":
    fork_ranks(main)
