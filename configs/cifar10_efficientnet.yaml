# CIFAR-10 on a frozen EfficientNet-B0, as in Maskan et al. (2025), section 5.2.
# optimizer.name=frank_wolfe gives its baseline.
epochs: 100
batch_size: 256
data:
  name: cifar10
model:
  name: transfer
  backbone: auto  # EfficientNet-B0 from Hugging Face's hub, or torchvision's with model.weights
  dropout: 0.2
optimizer:
  name: dcfw  # its default lr of 0.1 is the paper's L = 10
  constraint: LinfBall(radius=10.0)
  momentum: 0
  inner_tol: adaptive
  max_inner_steps: 2000
  fused: null  # chosen for the machine when a run starts
