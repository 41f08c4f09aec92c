"""Ways to end on a structure: `constrain`, and the usual recipes. `base` names the optimizer of each."""

from itertools import count

import torch
from methods import DENSE

import torch_fw as fw
from torch_fw.layers import read_weights

#: The share of a run by which `constrain` is told to have got there.
WITHIN = 0.8


def dense(task, base, lr):
    return DENSE[base](task, lr)


def constrained(task, base, lr, structure):
    training = dense(task, base, lr)
    rules = dict.fromkeys(task.weights(training.model), structure)
    training.start = lambda steps: fw.constrain(
        training.optimizers[0], training.model, rules, within=int(WITHIN * steps)
    )
    training.uneven = True
    return training


def as_rows(task, model):
    """Return views of the weights that have their outputs first."""
    turned = {each.param for each in read_weights(model) if each.input_dim < each.output_dim}
    return [each.detach().T if each in turned else each.detach() for each in task.weights(model).values()]


def _nearest(structure, weight):
    return structure.retract_stack(weight[None])[0]


def straight_through(task, base, lr, structure, start=0.0, decay=0.0):
    """From `start` on, the model runs at the nearest member, and the optimizer moves dense weights.

    With a `decay` of what the member lacks, this is SR-STE (Zhou et al., 2021). Its mask is chosen at every
    tenth step.
    """
    training, structure, steps = dense(task, base, lr), fw.parse_constraint(structure), count()
    weights, group = as_rows(task, training.model), training.optimizers[0].param_groups[0]
    masks, hidden = [], []

    def hide(progress):
        if progress < start:
            return
        if not isinstance(structure, fw.Sparse):
            members = [_nearest(structure, each) for each in weights]
        else:
            if next(steps) % 10 == 0:
                masks[:] = [(_nearest(structure, each) != 0).float() for each in weights]
            members = torch._foreach_mul(weights, masks)
        hidden[:] = torch._foreach_sub(weights, members)
        torch._foreach_copy_(weights, members)

    def reveal(progress):
        if hidden:
            torch._foreach_add_(weights, hidden, alpha=1 - decay * group["lr"] / lr)

    training.before_step, training.after_step, training.uneven = reveal, hide, start > 0
    return training


def _spared(task, model):
    return sorted(dict(model.named_parameters()).keys() - task.weights(model).keys())


def _prune(task, model, share):
    """Prune across the layers, and return the masks."""
    fw.prune(model, share, exclude=_spared(task, model))
    return [(each != 0).float() for each in as_rows(task, model)]


def gradual(task, base, lr, structure):
    """The cubic schedule of Zhu and Gupta (2017), from 10% to 70% of the steps, in 30 cuts."""
    training, share = dense(task, base, lr), fw.parse_constraint(structure).sparsity
    weights, masks, cuts = as_rows(task, training.model), [], 0

    def mask(progress):
        nonlocal cuts
        if masks:
            torch._foreach_mul_(weights, masks)
        if (due := min(int((progress - 0.1) / 0.02), 30)) > cuts:
            cuts, masks[:] = due, _prune(task, training.model, share * (1 - (1 - due / 30) ** 3))

    training.after_step = mask
    return training


def penalised(task, base, lr, structure, strength):
    """A growing ℓ1 penalty, then `prune` at the step by which `constrain` has got there, and retraining."""
    training, masks = DENSE[base](task, lr, 0.0), []
    weights, params = as_rows(task, training.model), task.weights(training.model).values()

    def penalise(progress):
        for weight in () if masks else params:
            weight.grad.add_(weight.detach().sign(), alpha=strength * progress)

    def mask(progress):
        if masks:
            torch._foreach_mul_(weights, masks)
        elif progress >= WITHIN:
            masks[:] = _prune(task, training.model, fw.parse_constraint(structure).sparsity)

    training.before_step, training.after_step = penalise, mask
    return training


def prune_and_retrain(task, base, lr, structure, start):
    training, structure = dense(task, base, lr), fw.parse_constraint(structure)
    weights, masks = as_rows(task, training.model), []

    def mask(progress):
        if progress >= start:
            masks[:] = masks or [(_nearest(structure, each) != 0).float() for each in weights]
            torch._foreach_mul_(weights, masks)

    training.after_step = mask
    return training


def parq(task, base, lr, structure, start):
    """torchao's PARQ (Jin et al., 2025), with a spacing for each row."""
    from torchao.prototype.parq import optim, quant

    training, levels = dense(task, base, lr), fw.parse_constraint(structure).levels
    first = training.optimizers[0]
    first.param_groups[0]["quant_bits"] = 0 if levels == 3 else levels.bit_length() - 1
    quantizer = quant.TernaryUnifQuantizer() if levels == 3 else quant.UnifQuantizer()

    def wrap(steps):
        prox = optim.ProxPARQ(int(start * steps), int(WITHIN * steps))
        training.optimizers[0] = optim.QuantOptimizer(first, quantizer, prox, quant_per_channel=True)

    training.start = wrap
    return training


def thin(task, base, lr, structure):
    """Two thin layers in the place of each, from the start."""
    model = task.model()
    rank = fw.parse_constraint(structure).rank
    return DENSE[base](task, lr, model=fw.factorize(model, rank, exclude=_spared(task, model)))
