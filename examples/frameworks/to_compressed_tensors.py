"""Pack what `four_bits.py` has saved as compressed-tensors, the format that vLLM reads.

That library would choose other scales, so it is given ours. It needs `pip install compressed-tensors`.
"""

import argparse
from pathlib import Path

import torch
from compressed_tensors import ModelCompressor
from compressed_tensors.quantization import QuantizationConfig, apply_quantization_config
from transformers import AutoModelForCausalLM, AutoTokenizer

import torch_fw as fw

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("model")
parser.add_argument("out", type=Path)
parser.add_argument("--group-size", type=int, default=32)
args = parser.parse_args()
if args.out.exists():
    parser.error(f"{args.out} exists: choose another folder")

model, grid = AutoModelForCausalLM.from_pretrained(args.model), fw.Integers(4, args.group_size)
weights = {"num_bits": 4, "strategy": "group", "group_size": args.group_size, "symmetric": True}
scheme = {"targets": ["Linear"], "weights": weights}
apply_quantization_config(model, QuantizationConfig(config_groups={"all": scheme}, ignore=["lm_head"]))
layers = {name: layer for name, layer in model.named_modules() if hasattr(layer, "weight_scale")}
if not layers or any(param.ndim > 2 for param in model.parameters()):
    parser.error("compressed-tensors packs only nn.Linear, and would leave Conv1D or stacked experts dense")
for name, layer in layers.items():
    if not grid.contains(layer.weight):
        parser.error(f"{name} is not in {grid}: run four_bits.py first, with the same --group-size")
    scales = grid.encode(layer.weight)[1]
    layer.weight_scale.data.copy_(torch.where(scales == 0, 1, scales))

compressor = ModelCompressor.from_pretrained_model(model, "pack-quantized")
compressor.compress_model(model)
model.save_pretrained(args.out)
compressor.update_config(args.out)
AutoTokenizer.from_pretrained(args.model).save_pretrained(args.out)
