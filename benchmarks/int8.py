"""ResNet-18 in ONNX Runtime's int8, with our weights and with those of the runtime's own quantiser.

    python benchmarks/int8.py FOLDER

FOLDER holds train/CLASS/* and test/CLASS/*, such as CIFAR-10. The network is timm's, with a head that is
fitted to its features, and with its batch norm folded. The runtime chooses the activations' scales for both.
"""

import argparse
import copy
import tempfile
import time
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import timm
import torch
from onnx import numpy_helper
from onnxruntime.quantization import CalibrationDataReader, QuantType, quantize_static
from sklearn.linear_model import LogisticRegression
from torch import nn
from torch.fx.experimental.optimization import fuse
from torchvision import datasets, transforms

import torch_fw as fw

GRID = fw.Integers(8, None)


class Reader(CalibrationDataReader):
    def __init__(self, batches):
        self.batches = iter(batches)

    def get_next(self):
        return next(({"x": images.numpy()} for images, _ in self.batches), None)


def to_int8(model, batches, path):
    """Write the float graph beside `path`, and the runtime's int8 graph at it."""
    floats, axes = path.with_suffix(".float.onnx"), {"x": {0: "batch"}}
    torch.onnx.export(
        model, batches[0][0], floats, input_names=["x"], output_names=["y"], dynamic_axes=axes, dynamo=False
    )
    quantize_static(floats, path, Reader(batches), per_channel=True, activation_type=QuantType.QUInt8)
    return floats


def put_ours(model, path):
    """Replace each weight's integers and scales by `encode`'s, and restate the bias in the new scale."""
    graph = onnx.load(path)
    stored = {each.name: each for each in graph.graph.initializer}

    def put(name, values):
        old = numpy_helper.to_array(stored[name])
        stored[name].CopyFrom(numpy_helper.from_array(np.asarray(values, old.dtype), name))
        return old

    for name, layer in model.named_modules():
        if isinstance(layer, (nn.Conv2d, nn.Linear)):
            integers, scales = GRID.encode(layer.weight)
            scales = scales[:, 0].float().numpy()
            put(f"{name}.weight_quantized", integers.numpy())
            old = put(f"{name}.weight_scale", scales := np.where(scales == 0, 1, scales))
            units = numpy_helper.to_array(stored[f"{name}.bias_quantized_scale"]) / old * scales
            put(f"{name}.bias_quantized_scale", units)
            put(f"{name}.bias_quantized", (layer.bias.detach().numpy() / units.astype("float64")).round())
    onnx.save(graph, path)


def session_of(path):
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    options.add_session_config_entry("session.x64quantprecision", "1")  # or sums overflow without VNNI
    session = onnxruntime.InferenceSession(path, options)
    return lambda images: torch.from_numpy(session.run(None, {"x": images.numpy()})[0])


def milliseconds(run, image):
    start = time.process_time()
    for _ in range(20):
        run(image)
    return 50 * (time.process_time() - start)


def batches_of(folder, count, size):
    steps = transforms.Resize(size), transforms.ToTensor(), transforms.Normalize(0.45, 0.225)
    images = datasets.ImageFolder(folder, transforms.Compose(steps))
    chosen = torch.utils.data.Subset(images, torch.randperm(len(images))[:count].tolist())
    return list(torch.utils.data.DataLoader(chosen, 16))


@torch.no_grad()
def classifier(batches):
    model = timm.create_model("resnet18.a1_in1k", pretrained=True, num_classes=0).eval()
    features, labels = torch.cat([model(x) for x, _ in batches]), torch.cat([y for _, y in batches])
    fitted = LogisticRegression(C=0.1, max_iter=500).fit(features.numpy(), labels.numpy())
    model.fc = nn.Linear(features.shape[1], len(fitted.classes_))
    model.fc.weight.copy_(torch.from_numpy(fitted.coef_))
    model.fc.bias.copy_(torch.from_numpy(fitted.intercept_))
    return fuse(model)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--images", type=int, default=2000, help="of each split")
    parser.add_argument("--size", type=int, default=128)
    options = parser.parse_args()
    torch.manual_seed(0)
    torch.set_num_threads(1)
    train, test = (
        batches_of(options.folder / each, options.images, options.size) for each in ("train", "test")
    )
    ours = copy.deepcopy(dense := classifier(train))
    rules, calibration = {nn.Conv2d: GRID, nn.Linear: GRID}, train[:8]
    fw.project(ours, rules, batches=calibration, loss=lambda b: nn.functional.cross_entropy(ours(b[0]), b[1]))
    with tempfile.TemporaryDirectory() as folder:
        paths = {"The runtime's int8": Path(folder, "theirs.onnx"), "Ours": Path(folder, "ours.onnx")}
        floats = to_int8(dense, calibration, paths["The runtime's int8"])
        to_int8(ours, calibration, paths["Ours"])
        put_ours(ours, paths["Ours"])
        runs = {name: session_of(path) for name, path in ({"float32": floats} | paths).items()}
    logits = {name: torch.cat([run(x) for x, _ in test]).log_softmax(1) for name, run in runs.items()}
    times = np.min([[milliseconds(run, test[0][0][:1]) for run in runs.values()] for _ in range(5)], 0)
    print("| Weights | % right | Divergence from float32 | ms an image |\n|---|---|---|---|")
    for (name, found), spent in zip(logits.items(), times, strict=True):
        right = 100 * (found.argmax(1) == torch.cat([y for _, y in test])).float().mean()
        divergence = nn.functional.kl_div(found, logits["float32"], reduction="batchmean", log_target=True)
        print(f"| {name} | {right:.1f} | {divergence:.4f} | {spent:.2f} |")


if __name__ == "__main__":
    main()
