"""Holds what llama.cpp, ONNX Runtime and torchao make of a four-bit model against the model itself.

python benchmarks/runtimes.py four-bits TEXT [--llama FOLDER]

First run the commands of docs/four_bits.md, and ONNX Runtime's again with `-o four-bits-onnx-f32 -p fp32`.
"""

import argparse
import math
import re
import subprocess
import tempfile
import time
from pathlib import Path

import gguf
import numpy as np
import onnx
import onnxruntime
import torch
from torchao.quantization import IntxUnpackedToInt8Tensor
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_fw as fw

CONTEXT, PASSAGES, GENERATED = 128, 8, 32


def loss_of(logits, tokens):
    """Score the second half of each passage, as llama-perplexity does."""
    scored = torch.stack([logits(each[None])[0, CONTEXT // 2 : -1] for each in tokens])
    return float(torch.nn.functional.cross_entropy(scored.mT, tokens[:, CONTEXT // 2 + 1 :]))


def in_llama_cpp(name, text, programs):
    floats, quantised = (gguf.GGUFReader(f"{name}{ending}.gguf").tensors for ending in ("", "-q4"))
    floats = {each.name: each.data for each in floats}
    same = [
        np.array_equal(gguf.dequantize(each.data, each.tensor_type), floats[each.name]) for each in quantised
    ]
    with tempfile.NamedTemporaryFile("w", encoding="utf-8") as file:
        print(text, file=file, flush=True)
        words = ["-m", f"{name}-q4.gguf", "-f", file.name, "-c", CONTEXT, "--chunks", PASSAGES, "-t", 1]
        said = subprocess.run(
            [programs / "llama-perplexity", *map(str, words)], capture_output=True, text=True, check=True
        )
    perplexity = float(re.search(r"PPL = ([\d.]+)", said.stdout + said.stderr)[1])
    return same, math.log(perplexity), Path(f"{name}-q4.gguf").stat().st_size


class Session:
    def __init__(self, folder):
        options = onnxruntime.SessionOptions()
        options.intra_op_num_threads = 1
        self.session = onnxruntime.InferenceSession(Path(folder, "model.onnx"), options)
        self.size = sum(path.stat().st_size for path in Path(folder).glob("model.onnx*"))

    def run(self, tokens, head_size, past=None):
        """Return the logits and the cache."""
        caches = [each for each in self.session.get_inputs() if each.name.startswith("past")]
        past = past or [np.zeros((1, each.shape[1], 0, head_size), "float32") for each in caches]
        given = dict(zip((each.name for each in caches), past, strict=True))
        given["attention_mask"] = np.ones((1, past[0].shape[2] + tokens.shape[1]), "int64")
        wanted = ["logits", *(each.name.replace("past_key_values", "present") for each in caches)]
        logits, *past = self.session.run(wanted, given | {"input_ids": tokens.numpy()})
        return torch.from_numpy(logits), past

    def tokens_a_second(self, prompt, head_size):
        (logits, past), start = self.run(prompt, head_size), time.process_time()
        for _ in range(GENERATED):
            logits, past = self.run(logits[:, -1:].argmax(2), head_size, past)
        return GENERATED / (time.process_time() - start)


def same_in_onnx(folder, weights):
    stored = onnx.load(Path(folder, "model.onnx")).graph.initializer
    stored = {each.name: onnx.numpy_helper.to_array(each) for each in stored}
    for name in (each for each in stored if each.endswith("MatMul.weight_Q4")):
        integers = np.stack([stored[name] & 15, stored[name] >> 4], 3).astype("float32") - 8
        found = integers * stored[name.replace("_Q4", "_scales")].reshape(len(integers), -1, 1, 1)
        ours = name.replace("MatMul.weight_Q4", "weight").replace(".attn.", ".self_attn.")
        parts = [ours.replace("qkv", each) for each in "qkv"] if "qkv" in ours else [ours]
        yield np.array_equal(found.reshape(len(found), -1), torch.cat([weights[each] for each in parts]))


def to_torchao(model):
    """Convert the model in place, and yield for each layer whether its weights are the same."""
    for layer in (each for each in model.modules() if isinstance(each, torch.nn.Linear)):
        integers, scales = fw.Integers(4, 32).encode(weight := layer.weight)
        zeros = torch.zeros_like(scales, dtype=torch.int8)
        packed = IntxUnpackedToInt8Tensor(
            integers, scales.float(), zeros, torch.int4, (1, 32), weight.dtype, None
        )
        layer.weight = torch.nn.Parameter(packed, requires_grad=False)
        yield torch.equal(packed.dequantize(), weight)


@torch.no_grad()
def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("model")
    parser.add_argument("text", type=Path)
    parser.add_argument(
        "--llama", type=Path, default=Path(), help="holds llama-perplexity; default: on the path"
    )
    options = parser.parse_args()
    model, text = (
        AutoModelForCausalLM.from_pretrained(options.model),
        options.text.read_text("utf-8")[-20_000:],
    )
    tokens = torch.tensor(AutoTokenizer.from_pretrained(options.model).encode(text, verbose=False))
    tokens, head_size = tokens[: PASSAGES * CONTEXT].view(PASSAGES, CONTEXT), model.config.head_dim

    def row(name, same, loss, size=None):
        print(f"| {name} | {sum(same)} of {len(same)} | {loss:.4f} | {f'{size / 1e6:.0f}' if size else ''} |")

    print("| Runtime | Tensors that equal ours | Loss | File, MB |\n|---|---|---|---|")
    saved = sum(path.stat().st_size for path in Path(options.model).glob("*.safetensors"))
    row("PyTorch, float32", [], loss_of(lambda each: model(each).logits, tokens), saved)
    row("llama.cpp", *in_llama_cpp("model", text, options.llama))
    four, floats = (Session(f"{options.model}-onnx{ending}") for ending in ("", "-f32"))
    same = list(same_in_onnx(f"{options.model}-onnx", model.state_dict()))
    row("ONNX Runtime", same, loss_of(lambda each: four.run(each, head_size)[0], tokens), four.size)
    row("torchao", list(to_torchao(model)), loss_of(lambda each: model(each).logits, tokens))
    rounds = [[each.tokens_a_second(tokens[:1, :16], head_size) for each in (four, floats)] for _ in range(3)]
    print("ONNX Runtime's tokens a second, in four bits and in float32:", np.max(rounds, 0).round(1))


if __name__ == "__main__":
    main()
