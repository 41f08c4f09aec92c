# The CIFAR-10 CNN of Maskan et al. (2025), section 5.2. optimizer.name=frank_wolfe gives its baseline.
epochs: 100
batch_size: 256
precision: auto  # this, channels_last and fused are chosen for the machine when a run starts
channels_last: null
data:
  name: cifar10
model:
  name: cnn
  channels: [32, 64]
  dropout: 0.01
optimizer:
  name: dcfw  # its default lr of 0.1 is the paper's L = 10
  constraint: LinfBall(radius=10.0)
  momentum: 0
  inner_tol: adaptive
  max_inner_steps: 10000
  fused: null
