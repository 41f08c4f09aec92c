"""`Integers` against its definition, and against the runtimes' own quantisers."""

import numpy as np
import pytest
import torch

import torch_fw as fw

FOUR = fw.Integers(4, group_size=32)


def members(bits, shape=(6, 2, 32)):
    """Return integers with the lowest in each group, and float16 scales of both signs."""
    lowest = -(2 ** (bits - 1))
    integers = torch.randint(lowest, -lowest, shape)
    integers.scatter_(2, torch.randint(shape[2], (*shape[:2], 1)), lowest)
    return integers, (torch.randn(*shape[:2], 1) / 50).half()


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("bits", [2, 3, 4, 8])
def test_integers_times_scales_are_members_and_come_back(bits):
    grid, (integers, scales) = fw.Integers(bits, 32), members(bits)
    weight = (integers * scales.float()).flatten(1)
    assert grid.contains(weight)
    assert torch.equal(grid.project(weight), weight)
    found = grid.encode(weight)
    torch.testing.assert_close(found, (integers.flatten(1).to(torch.int8), scales[..., 0]), rtol=0, atol=0)
    assert not grid.contains(weight * 1.0002)  # its scales are no float16


@pytest.mark.usefixtures("device")
def test_a_group_without_the_lowest_integer_is_no_member():
    assert not fw.Integers(4, 4).contains(torch.tensor([7.0, 3, -2, 1]))
    assert fw.Integers(4, 4).contains(torch.tensor([8.0, 3, -2, -7]))
    assert not fw.Integers(4, 4).contains(torch.tensor([8.0, 3, -2, -8]))


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16], ids=str)
@pytest.mark.parametrize("bits", [3, 4, 8])
def test_half_precision_keeps_the_integers_and_the_scales(dtype, bits):
    grid = fw.Integers(bits, 32)
    weight = grid.project(torch.randn(64, 4, 4, 4))
    torch.testing.assert_close(grid.encode(weight.to(dtype)), grid.encode(weight), rtol=0, atol=0)


@pytest.mark.usefixtures("device")
@pytest.mark.parametrize("zeros", [fw.Sparse("2:4"), fw.Masked([[True, False] * 32])], ids=["2:4", "mask"])
def test_a_join_is_both_at_once_in_either_order(zeros):
    x = torch.randn(5, 64)
    found = (zeros & FOUR).project(x)
    assert zeros.contains(found)
    assert FOUR.contains(found)
    assert torch.equal(found, (FOUR & zeros).project(x))
    assert [(zeros & FOUR).contains(each) for each in (found, zeros.project(x), FOUR.project(x))] == [1, 0, 0]
    assert torch.equal((zeros & FOUR).encode(found)[0], FOUR.encode(found)[0])


def test_the_quantiser_of_llama_cpp_leaves_a_member_as_it_is_and_rounds_no_nearer():
    gguf = pytest.importorskip("gguf")

    def through(weight):
        kind = gguf.GGMLQuantizationType.Q4_0
        return torch.from_numpy(gguf.dequantize(gguf.quantize(weight.numpy(), kind), kind))

    ours = FOUR.project(x := torch.randn(40, 64))
    assert torch.equal(through(ours), ours)
    assert (ours - x).norm() < (through(x) - x).norm()


@pytest.mark.parametrize("group_size", [16, 32, 128])
def test_onnx_runtime_multiplies_by_a_member_after_its_own_quantiser(group_size):
    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    from onnxruntime.quantization.matmul_nbits_quantizer import MatMulNBitsQuantizer

    weight = fw.Integers(4, group_size).project(torch.randn(24, 256))
    model = onnx.parser.parse_model(
        '<ir_version: 10, opset_import: ["" : 21]>'
        "g (float[256, 256] x) => (float[256, 24] y) {y = MatMul(x, w)}"
    )
    model.graph.initializer.append(onnx.numpy_helper.from_array(weight.T.numpy(), "w"))
    quantizer = MatMulNBitsQuantizer(model, block_size=group_size, is_symmetric=True)
    quantizer.process()
    assert [node.op_type for node in quantizer.model.model.graph.node] == ["MatMulNBits"]
    session = runtime.InferenceSession(quantizer.model.model.SerializeToString())
    assert torch.equal(torch.from_numpy(session.run(None, {"x": np.eye(256, dtype="float32")})[0]), weight.T)


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: fw.Integers(1, 32), "bits must be .* got 1"),
        (lambda: fw.Integers(9, 32), "bits must be at most 8, got 9"),
        (lambda: fw.Integers(4, 0), "group_size must be .* got 0"),
        (lambda: FOUR.project(torch.ones(32, 48)), r"multiple of 32, got shape \(32, 48\)"),
        (lambda: FOUR.encode(torch.full((1, 32), torch.nan)), "not finite"),
        (lambda: FOUR & fw.LowRank(2), "The one exception"),
    ],
)
def test_a_bad_argument_is_named(call, cause):
    with pytest.raises(ValueError, match=cause):
        call()
