"""90% zeros over a whole CNN, and half of its filters, beside the usual ways, at equal CPU time.

    python benchmarks/payoffs/joint_zeros.py joint each_layer gradual filters narrow --data FOLDER

A run takes about two minutes. Its figures go to joint_zeros.json in --out, and with no way this prints the
committed ones.
"""

import argparse

import structure_methods as ways
import torch
from harness import Run, parse_study
from images import Images
from methods import adamw
from structure_tasks import Convolutions
from torch import nn

import torch_fw as fw

LR = 0.02  # the best for `constrain` and for gradual pruning in the short runs of structures.py


class AllLayers(Convolutions):
    name, steps = "zeros", 10_500
    weights = Images.weights


class Filters(AllLayers):
    name, steps = "filters", 7000


def _constrained(task, rule):
    training = adamw(task, LR)
    training.start = lambda steps: fw.constrain(
        training.optimizers, training.model, rule, within=int(ways.WITHIN * steps)
    )
    training.uneven = True
    return training


def joint(task):
    return _constrained(task, fw.Rule(nn.Module, fw.Sparse(0.9), joint=True))


def each_layer(task):
    return _constrained(task, fw.Rule(nn.Module, fw.Sparse(0.9)))


def gradual(task):
    return ways.gradual(task, "adamw", LR, "Sparse(0.9)")


def filters(task):
    training = _constrained(task, fw.Rule(nn.Conv2d, fw.Sparse(0.5, block="outputs")))
    training.finish = lambda model: _cut(task, model.eval())
    return training


def _cut(task, model):
    narrow, images = fw.prune_filters(model, 0.5, batches=task.calibration()), task.batch()[0]
    torch.testing.assert_close(narrow(images), model(images), atol=1e-4, rtol=0)
    return narrow


def narrow(task):
    return adamw(task, LR, model=task.model(0.5))


def figures(task, model):
    weights = sum(int(each.count_nonzero()) for each in task.weights(model).values())
    return {"weights": weights} | {
        split: round(task.quality(model, split), 2) for split in ("validation", "test")
    }


def main(words=None):
    known = {each.__name__: each for each in (joint, each_layer, gradual, filters, narrow)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    options = parse_study(parser, words, __file__, "way", known)
    torch.set_num_threads(1)
    torch.set_flush_denormal(True)
    tasks = [each(options.data, options.out, ledger=options.ledger) for each in (AllLayers, Filters)]
    print(
        "| Way | Steps | Seconds | Weights that are not zero | Validation | Test |",
        "|---" * 6 + "|",
        sep="\n",
    )
    for name, way in known.items():
        run = Run(tasks[way in (filters, narrow)], way, {}, 0)
        if found := run.measure(figures) if name in options.names else run.peek(figures):
            cells = [name, run.measures["steps"], run.measures["seconds"], *found.values()]
            print(f"| {' | '.join(map(str, cells))} |", flush=True)


if __name__ == "__main__":
    main()
