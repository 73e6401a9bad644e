# The learned-ε policy, on the three-hump family.
seed_everything: 0
trainer:
  max_epochs: 45
  check_val_every_n_epoch: 15
model:
  kind: epsilon
  rules: {steps: 400, calls: 15}  # shorter episodes than the papers', with a smaller penalty for failure
data:
  problem: three_hump_family
  episodes: 16
  val_episodes: 32
