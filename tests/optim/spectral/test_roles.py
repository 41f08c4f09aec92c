"""Each parameter of a real architecture gets the role and the set that suit it."""

import math

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune

import torch_fw as fw
from torch_fw.constraints.text import to_text
from torch_fw.optim._spectral.sets import assign, assign_model

ROLES = ("matrix", "embedding", "head", "vector")


def by_name(model):
    """Return the assignments by name, having checked what holds for all of them."""
    found = assign_model(model)
    assert list(map(id, found)) == list(map(id, model.parameters()))
    for param, (role, unit) in found.items():
        assert role in ROLES
        assert to_text(unit)
        unit.check_shape(param.shape)
    return {name: found[param] for name, param in model.named_parameters()}


def having(role, found):
    return [name for name, each in found.items() if each.role == role]


def split(assignment):
    return (assignment.unit.parts, assignment.unit.dim) if isinstance(assignment.unit, fw.Blocks) else None


def step_of(assignment, shape):
    return assignment.unit.lmo(torch.randn(shape))


def rms(x):
    return float(x.detach().square().mean().sqrt())


def bare(name, *shape, role=None):
    return assign(name, torch.empty(shape, device="meta"), role)


@pytest.mark.parametrize(
    ("layer", "shape"),
    [
        (lambda: nn.Linear(64, 64), (64,)),
        (lambda: nn.Linear(256, 256), (256,)),
        (lambda: nn.Linear(32, 128), (32,)),
        (lambda: nn.Conv1d(16, 32, 5), (16, 20)),
        (lambda: nn.Conv2d(16, 32, 3, groups=4), (16, 8, 8)),
        (lambda: nn.Conv2d(16, 16, 3, groups=16), (16, 8, 8)),
        (lambda: nn.Conv3d(4, 8, 3), (4, 5, 5, 5)),
        (lambda: nn.ConvTranspose2d(16, 32, 2, stride=2), (16, 8, 8)),
        (lambda: nn.ConvTranspose1d(32, 8, 3, groups=2), (32, 50)),
    ],
)
def test_a_step_changes_the_output_of_any_layer_about_as_much(layer, shape):
    def change(layer, shape):
        found = by_name(nn.Sequential(layer, nn.Linear(2, 2)))["0.weight"]
        assert found.role == "matrix"
        step = {"weight": step_of(found, layer.weight.shape), "bias": torch.zeros_like(layer.bias)}
        return rms(torch.func.functional_call(layer, step, torch.randn(64, *shape)))

    assert change(layer(), shape) == pytest.approx(change(nn.Linear(96, 96), (96,)), rel=0.25)


def test_a_narrowing_dense_layer_takes_steps_up_to_twice_as_long():
    square = bare("", 32, 32).unit.radius
    assert [bare("", 32, inputs).unit.radius / square for inputs in (72, 128, 4096)] == [1.5, 2, 2]


def test_a_heads_step_moves_the_logits_as_much_at_any_width():
    moves = [step_of(bare("head.weight", 9, width), (9, width)).abs().sum(1) for width in (64, 1024)]
    torch.testing.assert_close(*moves, rtol=0.01, atol=0)


@pytest.mark.parametrize("role", ["embedding", "head"])
def test_the_row_of_a_rare_token_comes_to_rest_in_a_large_vocabulary(role):
    direction = torch.randn(5000, 8)
    direction[0] *= 1e-6
    step = bare("", 5000, 8, role=role).unit.lmo(direction)
    assert rms(step[0]) < 1e-4 * rms(step)


def test_each_group_of_a_convolution_is_bounded_on_its_own():
    layer = nn.Conv2d(8, 8, 3, groups=2)
    unit = by_name(nn.Sequential(layer, nn.Linear(2, 2)))["0.weight"].unit
    direction = torch.randn(8, 4, 3, 3)
    louder = torch.cat([direction[:4], 1000 * direction[4:]])
    torch.testing.assert_close(unit.lmo(louder), unit.lmo(direction), atol=1e-3, rtol=0)


@pytest.mark.parametrize(("kind", "gates"), [(nn.LSTM, 4), (nn.GRU, 3), (nn.LSTMCell, 4), (nn.GRUCell, 3)])
def test_each_gate_has_a_ball(kind, gates):
    found = by_name(kind(5, 8))
    assert [split(found[name]) for name in having("matrix", found)] == [(gates, 0)] * 2
    assert len(having("vector", found)) == 2


def test_the_projection_of_an_lstm_and_a_plain_rnn_are_whole():
    found = by_name(nn.LSTM(5, 8, proj_size=4, bidirectional=True))
    assert split(found["weight_hh_l0_reverse"]) == (4, 0)
    assert isinstance(found["weight_hr_l0"].unit, fw.SpectralBall)
    assert isinstance(by_name(nn.RNN(5, 8))["weight_ih_l0"].unit, fw.SpectralBall)


def test_pytorchs_transformer_has_fused_attention_and_no_head():
    found = by_name(nn.Transformer(8, 2, 1, 1, 16, batch_first=True))
    assert split(found["decoder.layers.0.multihead_attn.in_proj_weight"]) == (3, 0)
    assert having("head", found) == []
    found = by_name(nn.MultiheadAttention(8, 2, kdim=4, vdim=4, add_bias_kv=True))
    assert having("matrix", found) == ["q_proj_weight", "k_proj_weight", "v_proj_weight", "out_proj.weight"]


def test_the_last_layer_is_the_head_unless_another_is_named_so():
    assert having("head", by_name(nn.Sequential(nn.Linear(4, 4), nn.ReLU(), nn.Linear(4, 4)))) == ["2.weight"]
    model = nn.ModuleDict({"lm_head": nn.Linear(4, 9), "body": nn.Linear(4, 4)})
    assert having("head", by_name(model)) == ["lm_head.weight"]


@pytest.mark.parametrize("order", [1, -1])
def test_a_table_that_is_tied_to_a_layer_is_a_head(order):
    table, layer = nn.Embedding(9, 4), nn.Linear(4, 9)
    layer.weight = table.weight
    model = nn.Sequential(*[table, nn.Linear(4, 4), layer][::order])
    assert assign_model(model)[table.weight].role == "head"


def test_a_norm_over_several_dimensions_is_no_matrix():
    assert len(having("vector", by_name(nn.LayerNorm((4, 6))))) == 2


@pytest.mark.parametrize(
    "wrap",
    [
        parametrizations.spectral_norm,
        parametrizations.weight_norm,
        nn.utils.spectral_norm,
        lambda layer: prune.identity(layer, "weight"),
    ],
)
def test_a_reparametrised_weight_keeps_the_set_of_its_layer(wrap):
    plain, wrapped = (
        by_name(nn.Sequential(each(nn.Conv1d(8, 8, 3, groups=2)), each(nn.Linear(8, 3))))
        for each in (lambda layer: layer, wrap)
    )
    for role in ("matrix", "head"):
        assert [wrapped[name] for name in having(role, wrapped)] == [plain[having(role, plain)[0]]]


def test_wrappers_change_nothing():
    model = nn.Sequential(nn.Embedding(9, 8), nn.TransformerEncoderLayer(8, 2, 16), nn.Linear(8, 9))
    expected = list(assign_model(model).values())
    for wrapped in (torch.compile(model, backend="eager"), nn.ModuleDict({"module": model})):
        assert list(assign_model(wrapped).values()) == expected


def test_lazy_empty_and_scalar_parameters_are_vectors():
    model = nn.Sequential(
        nn.LazyConv2d(4, 3), parametrizations.weight_norm(nn.Linear(4, 4)), nn.LazyLinear(2)
    )
    model.empty, model.scalar = nn.Parameter(torch.empty(0, 4)), nn.Parameter(torch.ones(()))
    found = assign_model(model)
    odd = [model[0].weight, model[2].weight, model.empty, model.scalar]
    assert {found[param].role for param in odd} | {assign("", param).role for param in odd} == {"vector"}


@pytest.mark.parametrize(
    ("name", "heads", "tables"),
    [
        ("test_vit", ["head.weight"], ["cls_token", "pos_embed"]),
        ("test_resnet", ["fc.weight"], []),
        ("test_convnext", ["head.fc.weight"], []),
        ("test_efficientnet", ["classifier.weight"], []),
        ("test_nfnet", ["head.fc.weight"], []),
        ("vgg11", ["head.fc.weight"], []),
        (
            "deit_tiny_distilled_patch16_224",
            ["head.weight", "head_dist.weight"],
            ["cls_token", "pos_embed", "dist_token"],
        ),
    ],
)
def test_timm_models(name, heads, tables):
    timm = pytest.importorskip("timm")
    with torch.device("meta"):
        model = timm.create_model(name)
    found = by_name(model)
    assert (having("head", found), having("embedding", found)) == (heads, tables)
    assert all(split(each) == (3, 0) for name, each in found.items() if name.endswith("qkv.weight"))
    layers = [each for each in model.modules() if isinstance(each, (nn.Linear, nn.Conv2d))]
    assert len(having("matrix", found)) == len(layers) - len(heads)


@pytest.mark.parametrize("name", ["test_vit", "test_resnet", "test_convnext"])
def test_a_backbone_has_no_head(name):
    with torch.device("meta"):
        model = pytest.importorskip("timm").create_model(name, num_classes=0)
    assert having("head", by_name(model)) == []


def hugging_face(name, **options):
    kind = getattr(pytest.importorskip("transformers"), name)
    config = kind.config_class(hidden_size=32, num_hidden_layers=1, num_attention_heads=4, **options)
    with torch.device("meta"):
        return by_name(kind(config))


def test_gpt2_is_stored_transposed_and_tied():
    found, llama = hugging_face("GPT2LMHeadModel"), hugging_face("LlamaForCausalLM", intermediate_size=128)
    assert having("head", found) == ["transformer.wte.weight"]
    assert having("embedding", found) == ["transformer.wpe.weight"]
    assert split(found["transformer.h.0.attn.c_attn.weight"]) == (3, 1)
    for own, plain in (("c_fc", "up_proj"), ("c_proj", "down_proj")):
        assert found[f"transformer.h.0.mlp.{own}.weight"] == llama[f"model.layers.0.mlp.{plain}.weight"]
    assert having("head", hugging_face("GPT2Model")) == []


def test_fused_grouped_queries_and_gates_are_split():
    found = hugging_face("Phi3ForCausalLM", num_key_value_heads=1)
    assert split(found["model.layers.0.self_attn.qkv_proj.weight"]) == ((32, 8, 8), 0)
    assert split(found["model.layers.0.mlp.gate_up_proj.weight"]) == (2, 0)


def test_each_expert_has_a_ball():
    found = hugging_face("MixtralForCausalLM", intermediate_size=48, num_key_value_heads=2)
    experts = [each.unit for name, each in found.items() if ".experts." in name]
    assert experts
    assert fw.PerSlice(bare("gate_up_proj.weight", 96, 32).unit) in experts
    stack = bare("mlp.experts.down_proj", 4, 32, 48)
    assert stack.unit == fw.PerSlice(bare("down_proj.weight", 32, 48).unit)


def test_experts_that_are_stored_with_their_inputs_first():
    model = nn.Module()
    model.experts = nn.Module()
    model.experts.gate_up_proj = nn.Parameter(torch.randn(2, 32, 96))
    model.experts.down_proj = nn.Parameter(torch.randn(2, 48, 32))
    found = by_name(model)
    assert found["experts.gate_up_proj"].unit == fw.PerSlice(fw.Blocks(bare("", 48, 32).unit, 2, 1))
    assert found["experts.down_proj"].unit == fw.PerSlice(bare("", 32, 48).unit)


def test_the_queries_of_all_of_neoxs_heads_are_one_map():
    unit = hugging_face("GPTNeoXModel")["layers.0.attention.query_key_value.weight"].unit
    direction = torch.randn(4, 3, 8, 32)  # heads, then q, k and v
    answer = unit.lmo(direction.view(96, 32)).view(direction.shape)
    for part in range(3):
        torch.testing.assert_close(
            answer[:, part].flatten(0, 1), unit.set.lmo(direction[:, part].flatten(0, 1))
        )


def test_a_layer_whose_outputs_no_other_can_read_is_the_head_wherever_it_is_declared():
    model = nn.ModuleDict({"predict": nn.Linear(32, 3), "stem": nn.Linear(8, 32), "mix": nn.Linear(32, 32)})
    assert having("head", by_name(model)) == ["predict.weight"]


def test_but_not_a_convolution_whose_channels_are_joined_to_others():
    sides = [(3, 32), (32, 64), (96, 32), (32, 3)]
    assert having("head", by_name(nn.Sequential(*(nn.Conv2d(*each, 1) for each in sides)))) == ["3.weight"]


def test_an_auxiliary_classifier_is_a_head_and_a_projection_is_none():
    models, transformers = pytest.importorskip("torchvision.models"), pytest.importorskip("transformers")
    with torch.device("meta"):
        inception = models.inception_v3(init_weights=False)
        clip = transformers.CLIPModel(transformers.CLIPConfig())
    assert having("head", by_name(inception)) == ["AuxLogits.fc.weight", "fc.weight"]
    assert having("head", by_name(clip)) == []


@pytest.mark.parametrize(
    ("name", "heads"),
    [
        ("BertModel", []),
        ("BertForMaskedLM", ["bert.embeddings.word_embeddings.weight"]),
        ("DistilBertForSequenceClassification", ["classifier.weight"]),
        ("RobertaForSequenceClassification", ["classifier.out_proj.weight"]),
        ("ViTForImageClassification", ["classifier.weight"]),
    ],
)
def test_hugging_face_heads(name, heads):
    assert having("head", hugging_face(name)) == heads


@pytest.mark.parametrize(
    ("name", "shape", "role"),
    [
        ("", (8, 8), "matrix"),
        ("", (8, 4, 3, 3), "matrix"),
        ("", (8,), "vector"),
        ("", (8, 1, 1), "vector"),
        ("", (1, 9, 8), "embedding"),
        ("module.tok_emb.weight", (9, 8), "embedding"),
        ("patch_embed.weight", (8, 3, 4, 4), "matrix"),
        ("patch_embed.proj.weight", (8, 3, 4, 4), "matrix"),
        ("cls_token", (1, 1, 8), "embedding"),
        ("lm_head.weight", (9, 8), "head"),
        ("lm_head.bias", (9,), "vector"),
        ("head.fc.weight", (9, 8), "head"),
        ("experts.down_proj_bias", (4, 8), "vector"),
    ],
)
def test_a_bare_parameter_goes_by_its_name_and_shape(name, shape, role):
    assert bare(name, *shape).role == role


@pytest.mark.parametrize("role", ROLES)
@pytest.mark.parametrize("shape", [(), (5,), (1, 5), (0, 5), (6, 5), (1, 1, 5), (6, 5, 3, 3)])
def test_any_role_can_be_forced_on_any_shape(role, shape):
    found = bare("attn.qkv.weight", *shape, role=role)
    step = step_of(found, shape)
    assert found.role == role
    assert found.unit.contains(step)
    assert step.any() == (math.prod(shape) > 0)


def test_an_unknown_role_is_refused():
    with pytest.raises(ValueError, match=r"'embedding'.*got 'table'"):
        bare("", 4, 4, role="table")
